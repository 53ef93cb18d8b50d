// A plain event-list simulator of a source-retrial network with single-server queues.
// Reads the model from standard input (see event_list.py) and prints the mean sojourn time.
#include <cmath>
#include <cstdio>
#include <iostream>
#include <queue>
#include <random>
#include <vector>

enum Kind { ARRIVAL, DEPARTURE, RETRIAL };

struct Event {
    double time;
    Kind kind;
    int queue;
    bool operator>(const Event& other) const { return time > other.time; }
};

// A weighted choice among labelled outcomes.
struct Choice {
    std::vector<int> labels;
    std::discrete_distribution<int> pick;

    void read() {
        int size;
        std::cin >> size;
        labels.resize(size);
        std::vector<double> weights(size);
        for (int i = 0; i < size; ++i) std::cin >> labels[i] >> weights[i];
        pick = std::discrete_distribution<int>(weights.begin(), weights.end());
    }
    int operator()(std::mt19937_64& random) { return labels[pick(random)]; }
};

struct Node {
    int room;
    Choice split, route;  // A route of -1 exits.
};

struct Queue {
    int node, number;
    double rate;
};

int main() {
    long customers;
    int node_count, queue_count;
    double arrival_rate, shape, orbit_rate;
    std::cin >> customers >> arrival_rate >> shape >> orbit_rate >> node_count >> queue_count;
    Choice entry, retrial_entry;
    entry.read();
    retrial_entry.read();
    std::vector<Node> nodes(node_count);
    for (Node& node : nodes) {
        std::cin >> node.room;
        node.split.read();
        node.route.read();
    }
    std::vector<Queue> queues(queue_count);
    for (Queue& queue : queues) std::cin >> queue.node >> queue.rate;

    std::mt19937_64 random(1);
    std::exponential_distribution<double> exponential(1.0);
    std::weibull_distribution<double> weibull(shape, 1 / std::tgamma(1 + 1 / shape));
    std::priority_queue<Event, std::vector<Event>, std::greater<Event>> events;
    double now = 0, area = 0;
    long arrivals = 0, present = 0;

    auto serve = [&](int q) {
        events.push({now + exponential(random) / queues[q].rate, DEPARTURE, q});
    };
    auto offer = [&](int n) {
        if (nodes[n].room > 0) {
            --nodes[n].room;
            int q = nodes[n].split(random);
            if (++queues[q].number == 1) serve(q);
        } else if (orbit_rate > 0) {
            events.push({now + exponential(random) / orbit_rate, RETRIAL, 0});
        } else {
            --present;
        }
    };

    events.push({0, ARRIVAL, 0});
    while (arrivals < customers) {
        Event event = events.top();
        events.pop();
        area += present * (event.time - now);
        now = event.time;
        if (event.kind == ARRIVAL) {
            ++arrivals;
            ++present;
            double gap = shape == 1 ? exponential(random) : weibull(random);
            events.push({now + gap / arrival_rate, ARRIVAL, 0});
            offer(entry(random));
        } else if (event.kind == RETRIAL) {
            offer(retrial_entry(random));
        } else {
            Queue& queue = queues[event.queue];
            ++nodes[queue.node].room;
            if (--queue.number > 0) serve(event.queue);
            int next = nodes[queue.node].route(random);
            if (next < 0) --present;
            else offer(next);
        }
    }
    std::printf("%.9g\n", area / arrivals);
}
