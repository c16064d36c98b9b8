// Runs all workloads side by side on a cluster in trouble. It knows nothing of the server but what the SDK tells.
const { randomUUID } = require('node:crypto');
const { setTimeout: sleep } = require('node:timers/promises');
const Driver = require('couchbase-steward');
const { clusterModule, connect, external, startCluster } = require('../helpers/connect');
const { canProxy, startProxy } = require('../helpers/proxy');
const { conclude, FAULTS, seeded, tally } = require('../simulation/world');
const WORKLOADS = require('./workloads');

const NODES = 3;
const CONNECTIONS = 3;
/** For each workload and connection. */
const CALLERS = 3;

/** A cluster of our own if we can start one, since a node that has been failed over does not come back. */
function open() {
  if (clusterModule || !external) return startCluster({ nodes: NODES, replicas: 2 });
  return canProxy(external) ? startProxy(external) : external;
}

/** The test server has no process to stop, so its requests are held instead. */
function freeze(server, node) {
  if (server.freeze) return server.freeze(node);
  let thaw;
  const fault = server.fault({ node, times: Infinity, delay: new Promise((resolve) => (thaw = resolve)) });
  return () => thaw(fault.clear());
}

/** Troubles the nodes until `progress()` reaches `end`. */
async function trouble(server, { pick }, live, progress, end) {
  while (progress() < end) {
    const next = Math.min(progress() + 0.12, end);
    while (progress() < next) await sleep(5);
    if (next === end) return;
    const [what, node] = [pick(['freeze', 'replication', 'persistence']), pick(live)];
    const release = await (what === 'freeze'
      ? freeze(server, node)
      : server.hold(what, pick([node, undefined])));
    await sleep(pick([50, 200, 500, 2500])).then(release);
  }
}

/** Makes so many calls, throws if a promise was broken, and gives the count of each outcome. */
module.exports = async function soak(seed, total, durabilityLevel = process.env.DURABILITY ?? 'majority') {
  const [server, random] = [await open(), seeded(seed)];
  const connections = await Promise.all(Array.from({ length: CONNECTIONS }, () => connect(server)));
  const [violations, counts, name] = [[], {}, randomUUID().slice(0, 8)];
  let calls = 0;
  // Quick calls must not all be over before the failover.
  let allowed = server.failover ? (total * (20 + random.below(40))) / 100 : total;
  const workloads = Object.entries(WORKLOADS).map(([kind, Workload]) => {
    const fail = (what) => violations.push(`${kind}: ${what}`);
    return [kind, new Workload({ name, prefix: `steward-soak:${name}:${kind}:`, random, fail })];
  });

  async function runCaller(driver, [kind, workload]) {
    while (calls < total) {
      if (calls >= allowed) await sleep(5);
      else tally(counts, `${kind} ${await workload.call(driver, calls++)}`);
    }
  }

  async function runWeather() {
    const [live, progress] = [[...Array(NODES).keys()], () => calls / total];
    await trouble(server, random, live, progress, allowed / total);
    // Without durability, this is what loses writes. With it, they are pending when the node dies.
    const release = await server.hold('replication');
    allowed = total;
    await sleep(100 + random.below(200));
    // In so short a time a workload writes only a few keys, and all of them may be on the nodes that survive.
    while (durabilityLevel === 'none' && progress() < 0.9) await sleep(5);
    await server.failover(live.splice(random.below(NODES), 1)[0]);
    await release();
    tally(counts, 'failovers');
    await trouble(server, random, live, progress, 1);
  }

  try {
    const faults = server.fault?.(() => (random.chance(0.002) ? random.pick(FAULTS) : undefined));
    const callers = connections.flatMap(({ collection }) => {
      const driver = Driver.create(collection, { durabilityLevel, timeout: 1500 });
      return workloads.flatMap((workload) =>
        Array.from({ length: CALLERS }, () => runCaller(driver, workload)),
      );
    });
    await Promise.all([...callers, server.failover && runWeather()]);
    faults?.clear();
    // For the writes that were pending, or still on their way, to end.
    await sleep(2000);
    const judge = Driver.create(connections[0].collection, { timeout: 20_000 });
    for (const [, workload] of workloads) await workload.judge(judge);
  } finally {
    await Promise.all(connections.map(({ cluster }) => cluster.close()));
    await server.stop?.();
  }
  conclude(seed, violations);
  return counts;
};
