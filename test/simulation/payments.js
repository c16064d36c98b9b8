// Keyed updates beside SDK transactions, on lists that outgrow their receipts. The lists start in format 1 and are
// upgraded on the way. Any earlier request may be delivered again, and clients die in the middle of their calls.
const { setTimeout: sleep } = require('node:timers/promises');
const Driver = require('couchbase-steward');
const { conclude, FAULTS, seeded, tally, TIMEOUT, Weather, withWorld } = require('./world');

const DRIVERS = 3;
const CALLERS = 12;
const KEY = 'ledger';
/** Fewer than a list of format 1 remembers. */
const BEFORE_UPGRADE = 300;
const DAY = 86_400_000;

class Simulation {
  /** Each request, with the outcomes of its deliveries. */
  requests = [];
  deliveries = 0;
  violations = [];
  counts = {};
  /** The client that is dead for now: none of its requests arrives. */
  deadClient;

  constructor(seed, server, banker) {
    this.random = seeded(seed);
    this.weather = new Weather(server, this.random);
    server.fault((request) => {
      if (request.client === banker.id) return undefined;
      if (request.client === this.deadClient) return { lose: 'request' };
      return this.weather.effectOn(request) ?? this.chooseFault();
    });
  }

  chooseFault() {
    const { chance, pick, below } = this.random;
    if (chance(0.01)) return pick(FAULTS);
    if (chance(0.005)) return { delay: TIMEOUT + below(TIMEOUT * 2) };
    return chance(0.1) ? { delay: below(3) } : undefined;
  }

  newRequest(fields) {
    const request = { id: this.requests.length, outcomes: [], ...fields };
    this.requests.push(request);
    return request;
  }

  async deliver(driver, request, options) {
    const { id } = request;
    const outcome = await driver
      .update(KEY, (list) => [...list, id], { idempotencyKey: id, ...options })
      .then(
        ({ value, isRepeat }) => {
          if (!value.includes(id)) this.violations.push(`request ${id} got a value without its change`);
          return isRepeat ? 'repeat' : 'succeeded';
        },
        (error) => (Driver.mayHaveApplied(error) ? 'ambiguous' : error.name),
      );
    request.outcomes.push(outcome);
    tally(this.counts, outcome);
    return outcome;
  }

  async runCaller(driver, until, isUpgraded) {
    const { chance, pick } = this.random;
    while (this.deliveries++ < until) {
      const earlier = chance(0.35) && pick(this.requests);
      const request = earlier?.isKeyed
        ? earlier
        : this.newRequest({ isKeyed: true, fingerprint: isUpgraded ? 'right' : undefined });
      const isForged = request.fingerprint && request.outcomes.includes('succeeded') && chance(0.2);
      const outcome = await this.deliver(driver, request, {
        fingerprint: isForged ? 'wrong' : request.fingerprint,
        rememberFor: isUpgraded && chance(0.3) ? DAY : undefined,
      });
      if (isForged ? outcome === 'repeat' : outcome === 'IdempotencyMismatchError')
        this.violations.push(`request ${request.id} was told ${outcome}`);
    }
  }

  async runTransactions({ cluster, collection }, isRunning) {
    const { below, chance } = this.random;
    while (isRunning()) {
      await sleep(below(20));
      const request = this.newRequest();
      const rollsBack = chance(0.2);
      const work = async (attempt) => {
        const found = await attempt.get(collection, KEY);
        await attempt.replace(found, [...found.content, request.id]);
        await sleep(below(15));
        if (rollsBack) throw new Error('rolled back');
      };
      const outcome = await cluster
        .transactions()
        .run(work)
        .then(
          () => 'succeeded',
          () => (rollsBack ? 'rolled back' : 'ambiguous'),
        );
      request.outcomes.push(outcome);
      tally(this.counts, `transaction ${outcome}`);
    }
  }

  async runKiller(clients, isRunning) {
    while (isRunning()) {
      await sleep(this.random.below(500));
      this.deadClient = this.random.pick(clients).id;
      await sleep(TIMEOUT * 5);
      this.deadClient = undefined;
    }
  }

  check(list) {
    const applied = {};
    for (const id of list) tally(applied, id);
    for (const { id, outcomes } of this.requests) {
      const least = outcomes.includes('succeeded') || outcomes.includes('repeat') ? 1 : 0;
      const most = least || outcomes.includes('ambiguous') ? 1 : 0;
      const times = applied[id] ?? 0;
      if (times < least || times > most)
        this.violations.push(`request ${id} (${outcomes}) was applied ${times} times`);
    }
  }
}

/** Makes so many deliveries, throws if an invariant broke, and gives the count of each outcome. */
module.exports = (seed, total) =>
  withWorld(DRIVERS + 1, async (server, [banker, ...clients]) => {
    const auditor = Driver.create(banker.collection, { waitForTransactions: true, atomicTimeout: 60_000 });
    await auditor.insert(KEY, []);
    const simulation = new Simulation(seed, server, banker);
    server.observe(
      ({ request: { op, key } }) =>
        op === 'upsert' && key.startsWith('steward::') && tally(simulation.counts, 'markers'),
    );
    const drivers = clients.map(({ collection }) =>
      Driver.create(collection, { timeout: TIMEOUT, atomicTimeout: 250 }),
    );
    const runCallers = (until, isUpgraded) =>
      Promise.all(
        drivers.flatMap((driver) =>
          Array.from({ length: CALLERS }, () => simulation.runCaller(driver, until, isUpgraded)),
        ),
      );

    let isRunning = true;
    const background = [
      simulation.runTransactions(banker, () => isRunning),
      simulation.runKiller(clients, () => isRunning),
      simulation.weather.run(() => (isRunning ? Math.min(simulation.deliveries / total, 0.9) : 1), [0.6]),
    ];
    try {
      await runCallers(BEFORE_UPGRADE, false);
      const upgrade = simulation.newRequest();
      while (
        !['succeeded', 'repeat'].includes(await simulation.deliver(auditor, upgrade, { rememberFor: DAY }))
      );
      await runCallers(total, true);
    } finally {
      isRunning = false;
      await Promise.all(background);
    }
    await sleep(TIMEOUT * 3);
    simulation.check(await auditor.atomic(KEY, (value) => ({ action: 'noop', value })));
    conclude(seed, simulation.violations);
    return simulation.counts;
  });
