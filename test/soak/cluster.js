// Runs all workloads side by side on a cluster in trouble. It knows nothing of the server but what the SDK tells.
const { randomUUID } = require('node:crypto');
const { setTimeout: sleep } = require('node:timers/promises');
const Driver = require('couchbase-steward');
const { clusterModule, connect, external, startCluster } = require('../helpers/connect');
const { canProxy, startProxy } = require('../helpers/proxy');
const { conclude, FAULTS, seeded, tally } = require('../simulation/world');
const { NODES, Operations } = require('./operations');
const WORKLOADS = require('./workloads');

const CONNECTIONS = 3;
/** For each workload and connection. */
const CALLERS = 3;
/** Milliseconds for which each caller rests between calls during a long operation, so that the calls outlast it. */
const REST = 500;

/** A cluster of our own if we can start one, since the operations need control of its nodes. */
async function open() {
  if (clusterModule || !external) return startCluster({ nodes: NODES, replicas: 2 });
  return canProxy(external) ? startProxy(external) : external;
}

async function run(operations, seed, total, durabilityLevel) {
  const [{ server }, random] = [operations, seeded(seed)];
  const connections = await Promise.all(Array.from({ length: CONNECTIONS }, () => connect(server)));
  const [violations, counts, name] = [[], {}, randomUUID().slice(0, 8)];
  const plan = operations.plan();
  /** The operation under way, if any. */
  let current;
  let isPlanDone = false;
  let calls = 0;
  /** Quick calls must not all be over before the last operation. */
  let allowed = 0;
  const isRebalancing = () => current === 'rebalance';
  const workloads = Object.entries(WORKLOADS).map(([kind, Workload]) => {
    const fail = (what) => violations.push(`${kind}: ${what}`);
    return [
      kind,
      new Workload({ name, prefix: `steward-soak:${name}:${kind}:`, random, fail, isRebalancing }),
    ];
  });

  async function runCaller(driver, [kind, workload]) {
    while (calls < total || !isPlanDone) {
      if (calls >= allowed && !current) {
        await sleep(5);
        continue;
      }
      const during = isRebalancing() ? ' in a rebalance' : '';
      tally(counts, `${kind} ${await workload.call(driver, calls++)}${during}`);
      if (calls >= allowed) await sleep(random.below(REST));
    }
  }

  /** Runs while replication is held. Without durability, it gives a node that is sure to lose acknowledged updates. */
  async function beforeFailover() {
    await sleep(100 + random.below(200));
    if (durabilityLevel !== 'none') return undefined;
    allowed = Infinity;
    const updates = {};
    return new Promise((resolve) => {
      const stop = server.observe(({ request: { op, key, node }, ok }) => {
        if (!ok || op !== 'replace' || !key.includes(':atomic:')) return;
        // Several, because a fault may drop the reply to one.
        tally(updates, node);
        if (updates[node] === 10) resolve((stop(), node));
      });
    });
  }

  async function runPlan() {
    const share = total / (plan.length + 1);
    for (const [place, operation] of plan.entries()) {
      // Each operation begins under full load.
      allowed = Math.max(allowed, share * (place + 1));
      while (calls < Math.min(allowed - share / 2, total)) await sleep(5);
      current = operation;
      await operations[operation](random, beforeFailover);
      tally(counts, `operation: ${operation}`);
      current = undefined;
    }
  }

  try {
    // A planned rebalance is judged by itself, so it gets no other faults.
    const faults = server.fault?.(() =>
      !isRebalancing() && random.chance(0.002) ? random.pick(FAULTS) : undefined,
    );
    const callers = connections.flatMap(({ collection }) => {
      const driver = Driver.create(collection, { durabilityLevel, timeout: 1500 });
      return workloads.flatMap((workload) =>
        Array.from({ length: CALLERS }, () => runCaller(driver, workload)),
      );
    });
    await Promise.all([...callers, runPlan().finally(() => ([allowed, isPlanDone] = [Infinity, true]))]);
    faults?.clear();
    // For the writes that were pending, or still on their way, to end.
    await sleep(2000);
    const judge = Driver.create(connections[0].collection, { timeout: 20_000 });
    for (const [, workload] of workloads) await workload.judge(judge);
  } finally {
    await Promise.all(connections.map(({ cluster }) => cluster.close()));
  }
  conclude(seed, violations);
  return { calls, ...counts };
}

/** The cluster of the last run, if it is fit for another. Starting one can take longer than a run. */
let kept;

/** Makes at least so many calls, throws if a promise was broken, and gives the count of each outcome. */
async function soak(seed, total, durabilityLevel = process.env.DURABILITY ?? 'majorityAndPersistActive') {
  kept ??= new Operations(await open());
  try {
    const counts = await run(kept, seed, total, durabilityLevel);
    if (kept.isUsedUp) await soak.stop();
    return counts;
  } catch (error) {
    await soak.stop();
    throw error;
  }
}

/** Stops the cluster that has been kept for the next run. */
soak.stop = async () => {
  const server = kept?.server;
  kept = undefined;
  await server?.stop?.();
};

module.exports = soak;
