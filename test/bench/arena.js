const { fork } = require('node:child_process');
const { randomUUID } = require('node:crypto');
const path = require('node:path');
const { external } = require('../helpers/connect');

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

const reply = (child) =>
  new Promise((resolve, reject) => {
    const died = (code) => reject(new Error(`a benchmark process ended with ${code}`));
    child.once('exit', died).once('message', (message) => (child.off('exit', died), resolve(message)));
  });

const ask = (child, index = 0) => (child.send(index), reply(child));

const stop = (child) => child.connected && new Promise((resolve) => child.once('exit', resolve).disconnect());

/** A server, or the cluster in COUCHBASE_URL, and the processes that compete on it. */
class Arena {
  prefix = `steward-bench:${randomUUID().slice(0, 8)}:`;

  /** Only the test server can add latency. */
  async open(latency) {
    this.server =
      external && !latency
        ? undefined
        : fork(path.join(__dirname, '../helpers/server-process.js'), [String(latency)]);
    this.target = this.server ? await reply(this.server) : external;
    return this;
  }

  close() {
    return this.server && stop(this.server);
  }

  /** Counted by the test server; a real cluster gives `NaN`. */
  async requests() {
    return this.server ? (await ask(this.server)).total : NaN;
  }

  async withWorkers(name, groups, timing, body) {
    const { target, prefix } = this;
    const workers = [];
    try {
      for (const parameterSets of groups) {
        const worker = fork(path.join(__dirname, 'worker.js'), { execArgv: ['--expose-gc'] });
        workers.push(worker);
        // By message and not by argument, since the target holds a password.
        worker.send({ target, prefix, name, parameterSets, ...timing });
        await reply(worker);
      }
      return await body(workers);
    } finally {
      await Promise.all(workers.map(stop));
    }
  }

  /**
   * Runs the contenders in turn, round after round, and gives each one's medians and peak memory.
   * Each has a process, and so a peak, of its own. With `shared` they use one, since two processes running
   * the same code can differ by more than the few percent that some cases must tell apart.
   * A sample is the mean of `backToBack` runs without a pause, which includes the garbage collection that they cause.
   */
  compare(name, parameterSets, { rounds, warmUp = 1000, shared = false, backToBack = 1 }) {
    const groups = shared ? [parameterSets] : parameterSets.map((parameters) => [parameters]);
    return this.withWorkers(name, groups, { warmUp, backToBack }, async (workers) => {
      const samples = parameterSets.map(() => []);
      for (let round = 0; round < rounds; round++) {
        // The order rotates, so that nobody always goes first.
        for (const index of samples.map((_, turn) => (turn + round) % samples.length)) {
          const before = await this.requests();
          const sample = await (shared ? ask(workers[0], index) : ask(workers[index]));
          samples[index].push({ ...sample, requests: ((await this.requests()) - before) / backToBack });
        }
      }
      return samples.map((runs) => ({
        ms: median(runs.map(({ ms }) => ms)),
        requests: median(runs.map(({ requests }) => requests)),
        megabytes: runs.at(-1).megabytes,
        results: runs.map(({ result }) => result),
      }));
    });
  }

  /** Runs the same contender in several processes at once. */
  together(name, parameters, count) {
    return this.withWorkers(
      name,
      Array(count).fill([parameters]),
      { warmUp: 0, backToBack: 1 },
      async (workers) => {
        const before = await this.requests();
        return {
          samples: await Promise.all(workers.map((worker) => ask(worker))),
          requests: (await this.requests()) - before,
        };
      },
    );
  }
}

module.exports = { Arena, median };
