// What happens to the cluster during one run of the soak. A cluster gets only the operations that it offers.
const { setTimeout: sleep } = require('node:timers/promises');

const NODES = 3;

/** The test server has no process to stop, so its requests are held instead. */
function freeze(server, node) {
  if (server.freeze) return server.freeze(node);
  let thaw;
  const fault = server.fault({ node, times: Infinity, delay: new Promise((resolve) => (thaw = resolve)) });
  return () => thaw(fault.clear());
}

/** One cluster, through as many runs as it lasts. */
class Operations {
  live = [...Array(NODES).keys()];
  #runs = 0;

  constructor(server) {
    this.server = server;
  }

  /** Without a rebalance, a node that has been failed over does not come back. */
  get isUsedUp() {
    return this.live.length < NODES;
  }

  /** The names of this run's operations, in order. A node that is failed over is replaced at once, if it can be. */
  plan() {
    const { rebalance, crash, failover } = this.server;
    if (!failover) return [];
    const withFailover = !rebalance || this.#runs++ % 2 === 0;
    return [
      'stall',
      'stall',
      rebalance && 'rebalance',
      crash && 'crash',
      'stall',
      withFailover && 'failover',
      withFailover && rebalance && 'repair',
      'stall',
    ].filter(Boolean);
  }

  /** A node stops answering, or its replication or its disk stalls. */
  async stall({ pick }) {
    const [what, node] = [pick(['freeze', 'replication', 'persistence']), pick(this.live)];
    const release = await (what === 'freeze'
      ? freeze(this.server, node)
      : this.server.hold(what, pick([node, undefined])));
    await sleep(pick([50, 200, 500, 2500])).then(release);
  }

  /** A planned one, which swaps a node for a new one. */
  async rebalance({ below }) {
    const add = [this.#spareNode];
    await this.server.rebalance({ add, remove: this.live.splice(below(NODES), 1, ...add) });
  }

  /** With the disk held first, the node comes back without whatever it had only in memory. */
  async crash({ pick }) {
    const node = pick(this.live);
    const release = await this.server.hold('persistence', node);
    await sleep(200);
    await this.server.crash(node);
    await release();
  }

  /** Without durability, this loses the writes that `meanwhile` waits for. With it, they are pending when the node dies. */
  async failover({ below }, meanwhile) {
    const release = await this.server.hold('replication');
    const node = (await meanwhile()) ?? this.live[below(NODES)];
    this.live = this.live.filter((other) => other !== node);
    await this.server.failover(node);
    await release();
  }

  async repair() {
    const add = [this.#spareNode];
    await this.server.rebalance({ add });
    this.live.push(...add);
  }

  get #spareNode() {
    return [...Array(NODES + 1).keys()].find((node) => !this.live.includes(node));
  }
}

module.exports = { NODES, Operations };
