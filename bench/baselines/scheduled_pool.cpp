// A plain event list for many paths of one pool with a classical orbit and a changing load.
// Reads the model from standard input, and prints the mean orbit at each recorded time.
#include <iostream>
#include <queue>
#include <random>
#include <vector>

enum Kind { ARRIVAL, DEPARTURE, RETRIAL };
using Event = std::pair<double, Kind>;

int main() {
    int paths, points, servers, buffer, rows;
    double duration, service, retrial;
    std::cin >> paths >> points >> duration >> servers >> buffer >> service >> retrial >> rows;
    std::vector<double> from(rows + 1, 1e300), rate(rows), orbits(points), present(points);
    for (int row = 0; row < rows; ++row) std::cin >> from[row] >> rate[row];
    std::mt19937_64 random(1);
    std::exponential_distribution<double> exponential;
    for (int path = 0; path < paths; ++path) {
        std::priority_queue<Event, std::vector<Event>, std::greater<Event>> events;
        int row = 0, held = 0, orbit = 0, point = 0;
        auto next_arrival = [&](double now) {
            while ((now += exponential(random) / rate[row]) > from[row + 1]) now = from[++row];
            events.push({now, ARRIVAL});
        };
        next_arrival(0);
        while (point < points) {
            auto [now, kind] = events.top();
            events.pop();
            for (; point < points && point * duration / (points - 1) < now; ++point) {
                orbits[point] += orbit;
                present[point] += held;
            }
            if (kind == ARRIVAL) next_arrival(now);
            if (kind == RETRIAL) --orbit;
            if (kind != DEPARTURE && held == buffer) {
                ++orbit;
                events.push({now + exponential(random) / retrial, RETRIAL});
            } else if (kind == DEPARTURE ? --held >= servers : ++held <= servers) {
                events.push({now + exponential(random) / service, DEPARTURE});
            }
        }
    }
    for (int point = 0; point < points; ++point)
        std::cout << orbits[point] / paths << ' ' << present[point] / paths << '\n';
}
