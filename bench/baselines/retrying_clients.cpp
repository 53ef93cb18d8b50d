// A plain event list for pools in a line, whose clients time out and retry with capped backoff and
// uniform jitter. A timed-out attempt goes on as wasted work. Prints the mean sojourn time.
#include <algorithm>
#include <cmath>
#include <deque>
#include <iostream>
#include <queue>
#include <random>
#include <vector>

enum Kind { Arrival, Service, Timeout, Retrial };
struct Event {
  double time;
  Kind kind;
  int record;
  bool operator<(const Event& other) const { return time > other.time; }
};
// A record is free once no event and no node refers to it.
struct Attempt { double born; int retrials, node, references; bool over; };
struct Node { int servers, buffer; double rate; int number = 0; std::deque<int> line; };

std::mt19937_64 engine(1);
std::exponential_distribution<double> exponential;
std::uniform_real_distribution<double> uniform(-1, 1);
std::priority_queue<Event> events;
std::vector<Attempt> attempts;
std::vector<int> unused;
std::vector<Node> nodes;
double now, arrival_rate, timeout, retrial_rate, backoff, max_delay, jitter, spent, left;
int max_retrials;

int create(double born, int retrials) {
  if (unused.empty()) unused.push_back(attempts.size()), attempts.emplace_back();
  int record = unused.back();
  unused.pop_back();
  attempts[record] = {born, retrials, 0, 2, false};
  return record;
}

void release(int record) {
  if (--attempts[record].references == 0) unused.push_back(record);
}

void finish(int record, bool failed) {
  Attempt attempt = attempts[record];
  if (attempt.over) return;
  attempts[record].over = true;
  if (failed && attempt.retrials < max_retrials) {
    double delay = std::min(max_delay, std::pow(backoff, attempt.retrials) / retrial_rate);
    delay *= 1 + jitter * uniform(engine);
    events.push({now + delay, Retrial, create(attempt.born, attempt.retrials + 1)});
  } else {
    spent += now - attempt.born, left += 1;
  }
}

void serve(int record) {
  events.push({now + exponential(engine) / nodes[attempts[record].node].rate, Service, record});
}

void offer(int record) {
  bool exits = attempts[record].node == static_cast<int>(nodes.size());
  if (!exits) {
    Node& node = nodes[attempts[record].node];
    if (node.number < node.buffer)
      return ++node.number <= node.servers ? serve(record) : node.line.push_back(record);
  }
  finish(record, !exits);
  release(record);
}

int main() {
  double customers;
  std::cin >> customers >> arrival_rate >> timeout >> retrial_rate >> backoff >> max_delay >>
      jitter >> max_retrials;
  for (Node node; std::cin >> node.servers >> node.buffer >> node.rate;) nodes.push_back(node);
  events.push({0, Arrival, 0});
  while (left < customers) {
    Event event = events.top();
    events.pop();
    now = event.time;
    if (event.kind == Arrival) {
      events.push({now + exponential(engine) / arrival_rate, Arrival, 0});
      event.record = create(now, 0);
    }
    if (event.kind == Timeout) {
      finish(event.record, true);
      release(event.record);
      continue;
    }
    if (event.kind == Service) {
      Node& node = nodes[attempts[event.record].node++];
      if (node.number-- > node.servers) serve(node.line.front()), node.line.pop_front();
    } else {
      events.push({now + timeout, Timeout, event.record});
    }
    offer(event.record);
  }
  std::cout << spent / left << "\n";
}
