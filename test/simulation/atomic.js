// Drivers append to shared lists under faults. The server's commits must spell out one call after another.
const { setImmediate: turn, setTimeout: sleep } = require('node:timers/promises');
const Driver = require('couchbase-steward');
const { conclude, FAULTS, seeded, tally, TIMEOUT, Weather, withWorld } = require('./world');

const DRIVERS = 4;
const CALLERS = 12;
const KINDS = [...Array(14).fill('append'), 'remove', 'noop', 'noop', 'throw', 'throw', 'unencodable'];
const WRITES = ['insert', 'replace', 'remove'];

class Simulation {
  calls = [];
  violations = [];
  /** By key: each value in turn, as `{ text, from }`, with `from` on the logical clock. */
  histories = new Map();
  /** By client id and key: the call that the last remove was sent for. */
  removers = new Map();
  /** By request: the call that it was sent for, since it may be run much later. */
  removals = new WeakMap();
  clock = 0;

  constructor(seed, server, outsider) {
    this.random = seeded(seed);
    this.weather = new Weather(server, this.random);
    server.fault((request) => {
      const { client, key, op } = request;
      if (op === 'remove') this.removals.set(request, this.removers.get(client + key));
      return client === outsider.id ? undefined : (this.weather.effectOn(request) ?? this.chooseFault(op));
    });
    server.observe((execution) => this.noteCommit(execution, execution.request.client === outsider.id));
  }

  chooseFault(op) {
    const { chance, pick, below } = this.random;
    if (chance(0.06)) return pick(FAULTS);
    if (WRITES.includes(op) && chance(op === 'insert' ? 0.05 : 0.01)) return { delay: TIMEOUT * 1.5 };
    return chance(0.1) ? { delay: below(3) } : undefined;
  }

  historyOf(key) {
    if (!this.histories.has(key)) this.histories.set(key, [{ text: undefined, from: 0 }]);
    return this.histories.get(key);
  }

  /** Unfolds one commit into the steps of the calls that shared it. */
  noteCommit({ request, casBefore, casAfter }, isPlain) {
    const { op, key, value } = request;
    if (casBefore === casAfter) return;
    const [history, from] = [this.historyOf(key), ++this.clock];
    if (isPlain || !WRITES.includes(op)) return void history.push({ text: casAfter && String(value), from });

    const remover = this.removals.get(request);
    if (op === 'remove' && !remover) return void this.violations.push(`no call asked to remove ${key}`);
    const list = JSON.parse(remover ? remover.saw : value);
    const before = JSON.parse(history.at(-1).text ?? '[]');
    if (before.some((id, at) => id !== list[at]))
      return void this.violations.push(`a ${op} of ${key} lost an update`);
    const steps = list
      .slice(before.length)
      .map((id, at) => [this.calls[id], JSON.stringify(list.slice(0, before.length + at + 1))]);
    if (remover) steps.push([remover, undefined]);
    steps.forEach(([call, text], at) => {
      if (!call) return void this.violations.push(`a mutation that was never returned reached ${key}`);
      call.effects.push({ text, from, position: history.length, liveCas: at === steps.length - 1, casAfter });
      history.push({ text, from });
    });
  }

  /** Keys change now and then, so that some have never existed. */
  someKey() {
    return `list-${(this.calls.length >> 8) + this.random.below(2)}`;
  }

  decide(call, list) {
    call.saw = JSON.stringify(list);
    if (call.kind === 'append') return { action: 'upsert', value: [...(list ?? []), call.id] };
    if (call.kind === 'unencodable') return { action: 'upsert', value: [1n] };
    if (call.kind === 'remove') return { action: 'remove' };
    list?.push('spoilt');
    if (call.kind === 'throw') throw new EvalError('refused');
    return { action: 'noop', value: call.saw };
  }

  /**
   * A remove is sent for the client's oldest open call that has a list to remove. That need not be the last one
   * whose transform ran, because a round takes up an unused outcome again when its input is the same.
   */
  watchRemoves(client, collection) {
    const remove = collection.remove.bind(collection);
    collection.remove = (key, options) => {
      const isWaiting = (call) => call.kind === 'remove' && call.saw !== undefined && !call.end;
      const remover = this.calls.find(
        (call) => call.client === client && call.key === key && isWaiting(call),
      );
      this.removers.set(client + key, remover);
      return remove(key, options);
    };
  }

  async runCaller(driver, client, total) {
    const { chance, pick } = this.random;
    while (this.calls.length < total) {
      const call = {
        id: this.calls.length,
        key: this.someKey(),
        kind: pick(KINDS),
        client,
        effects: [],
        start: ++this.clock,
      };
      this.calls.push(call);
      const decide = (list) => this.decide(call, list);
      const options = {
        timeout: TIMEOUT,
        ...(chance(0.04) &&
          pick([{ atomicRetryTimes: 1 }, { saveOptions: { expiry: 2_000_000 } }, { atomicLock: true }])),
        ...(chance(0.002) && { saveOptions: { durabilityLevel: 'persistToMajority' } }),
      };
      await driver.atomic(call.key, chance(0.1) ? (list) => turn(list).then(decide) : decide, options).then(
        (result) => Object.assign(call, { outcome: 'succeeded', result }),
        (error) => Object.assign(call, { outcome: error.name }),
      );
      call.end = ++this.clock;
      if (chance(0.2)) await sleep(1);
    }
  }

  async runOutsider(server, { collection }, isRunning) {
    const quick = { timeout: TIMEOUT };
    const actions = [
      (key) => collection.upsert(key, [`plain ${this.clock}`], quick),
      (key) => collection.remove(key, quick),
      async (key) => collection.unlock(key, await sleep(3, (await collection.getAndLock(key, 1, quick)).cas)),
      // Ends the locks whose replies were lost.
      async () => server.advance(2000),
    ];
    while (isRunning())
      await this.random
        .pick(actions)(await sleep(5, this.someKey()))
        .catch(() => {});
  }

  check() {
    const lastPositions = new Map();
    for (const call of this.calls) {
      const { id, kind, key, outcome, result, effects, saw, start, end } = call;
      const fail = (what) => this.violations.push(`call ${id} (${kind} on ${key}, ${outcome}) ${what}`);
      const wrote = outcome === 'succeeded' && result?.cas !== undefined;
      const allowed = outcome === 'AmbiguousWriteError' ? [0, 1] : [wrote ? 1 : 0];
      if (kind === 'append' && outcome === 'succeeded' && !wrote) fail('gave no result');
      if (!allowed.includes(effects.length)) {
        fail(`took effect ${effects.length} times`);
      } else if (wrote) {
        const [{ text, from, position, liveCas, casAfter }] = effects;
        if (from < start || from > end) fail('was answered before its write');
        if (JSON.stringify(result.value) !== text) fail('gave another value than it wrote');
        if (String(result.cas) === '0' || (casAfter && liveCas !== (String(result.cas) === String(casAfter))))
          fail('gave the wrong CAS');
        if (position < lastPositions.get(call.client + key)) fail('overtook an earlier call');
        lastPositions.set(call.client + key, position);
      } else if (['succeeded', 'EvalError', 'TypeError'].includes(outcome)) {
        const history = this.historyOf(key);
        const wasCurrent = ({ text, from }, at) =>
          text === saw && from <= end && (history[at + 1]?.from ?? Infinity) >= start;
        if (!history.some(wasCurrent)) fail('saw a value that the document did not have during the call');
      }
    }
  }
}

/** Runs so many calls, throws if an invariant broke, and gives the count of each outcome. */
module.exports = (seed, total) =>
  withWorld(DRIVERS + 1, async (server, [outsider, ...clients]) => {
    const simulation = new Simulation(seed, server, outsider);
    let running = true;
    const meddling = simulation.runOutsider(server, outsider, () => running);
    const weather = simulation.weather.run(() => simulation.calls.length / total);
    const callers = clients.flatMap(({ id, collection }, index) => {
      simulation.watchRemoves(id, collection);
      const driver = Driver.create(collection, {
        atomicLock: index === 0,
        lockTime: 1,
        retryTemporaryErrors: index < 2,
        tempRetryInterval: 1,
      });
      return Array.from({ length: CALLERS }, () => simulation.runCaller(driver, id, total));
    });
    await Promise.all(callers).finally(() => (running = false));
    await Promise.all([meddling, weather]);
    await sleep(TIMEOUT * 2);
    simulation.check();
    conclude(seed, simulation.violations);
    const counts = {};
    for (const { outcome } of simulation.calls) tally(counts, outcome);
    return counts;
  });
