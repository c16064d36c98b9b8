// Clients fight over a few keys and values, and die at any point. Every write must leave each document its claims.
const { setTimeout: sleep } = require('node:timers/promises');
const Driver = require('couchbase-steward');
const { keysByNode } = require('../helpers/connect');
const { conclude, FAULTS, seeded, tally, TIMEOUT, Weather, withWorld } = require('./world');

const CLIENTS = 8;
const KEYS = ['a', 'b', 'c'];
const VALUES = { email: ['x', 'y', 'z'], name: ['p', 'q'] };
const fields = { email: (user) => user.email, name: (user) => user.name };
const claimKey = (field, value) => `unique::user::${field}::${value}`;
const NEVER = new Promise(() => {});

class Simulation {
  calls = [];
  violations = [];
  /** What the server holds: by key `{ text, isConfirmed }`, and by claim the owner. */
  documents = new Map();
  owners = new Map();
  /** By client id: the call that it is making. */
  current = new Map();

  constructor(seed, server, barriers) {
    Object.assign(this, { server, barriers, random: seeded(seed) });
    this.weather = new Weather(server, this.random);
    const senders = new WeakMap();
    server.fault((request) => {
      const call = this.current.get(request.client);
      senders.set(request, call);
      if (!call || barriers.includes(request.key)) return undefined;
      return this.weather.effectOn(request) ?? this.chooseFault();
    });
    server.observe((execution) => this.noteWrite(execution, senders.get(execution.request)));
  }

  chooseFault() {
    const { chance, pick, below } = this.random;
    if (chance(0.02)) return pick(FAULTS);
    if (chance(0.01)) return { delay: TIMEOUT + below(TIMEOUT * 2) };
    return chance(0.15) ? { delay: below(TIMEOUT * 0.8) } : undefined;
  }

  noteWrite({ request: { op, key, value }, ok }, call) {
    if (!ok || !['insert', 'replace', 'remove'].includes(op)) return;
    if (key.startsWith('unique::')) {
      this.owners.set(key, op === 'remove' ? undefined : JSON.parse(value).owner);
    } else {
      const before = this.documents.get(key);
      const after = op === 'remove' ? undefined : { text: String(value), isConfirmed: op === 'replace' };
      this.documents.set(key, after);
      const visible = (document) => (document?.isConfirmed ? document.text : undefined);
      if (call && visible(before) !== visible(after)) call.effects++;
    }
    for (const [owner, document] of this.documents) {
      for (const [field, each] of Object.entries(document?.isConfirmed ? JSON.parse(document.text) : {})) {
        if (this.owners.get(claimKey(field, each)) !== owner)
          this.violations.push(
            `after a ${op} of ${key}, ${owner} has the ${field} ${each} without its claim`,
          );
      }
    }
  }

  /** The collection as one process sees it: after so many requests it dies, and hears and sends no more. */
  mortal(collection, requests) {
    let die;
    const death = new Promise((resolve) => (die = () => resolve('killed')));
    const view = Object.create(collection);
    for (const method of ['get', 'lookupIn', 'insert', 'replace', 'remove']) {
      view[method] = function (...args) {
        if (requests-- <= 0) return (die(), NEVER);
        return collection[method].apply(this, args).finally(() => requests <= 0 && (die(), NEVER));
      };
    }
    return { view, death };
  }

  someUser() {
    const { pick, chance } = this.random;
    return Object.fromEntries(
      Object.entries(VALUES).flatMap(([field, values]) => (chance(0.6) ? [[field, pick(values)]] : [])),
    );
  }

  async makeCall(users, { kind, key }) {
    const user = this.someUser();
    if (kind === 'insert') await users.insert(key, user);
    else if (kind === 'update') await users.update(key, () => user);
    else if (kind === 'remove') await users.remove(key);
    else if (kind === 'adopt') await users.adopt([key]);
    else {
      const email = this.random.pick(VALUES.email);
      const found = await users.findBy('email', email);
      if (found && found.value.email !== email) this.violations.push(`findBy gave ${found.key} for ${email}`);
    }
    return kind;
  }

  async runClient({ id, collection }, total) {
    const { pick, chance, below } = this.random;
    while (this.calls.length < total) {
      const kind = pick([
        'insert',
        'insert',
        'insert',
        'update',
        'update',
        'update',
        'update',
        'update',
        'remove',
        'findBy',
        'adopt',
      ]);
      const call = { kind, key: pick(KEYS), effects: 0 };
      this.calls.push(call);
      this.current.set(id, call);
      const { view, death } = this.mortal(collection, chance(0.1) ? 1 + below(8) : Infinity);
      const users = new Driver.UniqueIndex({
        store: view,
        name: 'user',
        fields,
        timeout: TIMEOUT,
        ttl: 1000,
      });
      call.outcome = await Promise.race([death, this.makeCall(users, call)]).catch((error) => {
        if (error instanceof TypeError) throw error;
        call.isRefused = !Driver.mayHaveApplied(error);
        return error.name;
      });
      // Once these are answered, every node has seen every request of the call.
      await Promise.allSettled(this.barriers.map((key) => collection.exists(key)));
    }
  }

  /** Removes owners behind the index's back, and makes the clock jump past the leases. */
  async runOutsider({ collection }, isRunning) {
    while (isRunning()) {
      await sleep(this.random.below(150));
      if (this.random.chance(0.5)) this.server.advance(2000);
      else await collection.remove(this.random.pick(KEYS)).catch(() => {});
    }
  }

  async check({ collection }) {
    for (const { kind, key, outcome, effects, isRefused } of this.calls) {
      const most = isRefused || ['findBy', 'adopt'].includes(kind) ? 0 : 1;
      if (effects > most || (outcome === 'insert' && !effects))
        this.violations.push(`a ${kind} of ${key} that ended in ${outcome} took effect ${effects} times`);
    }
    const users = new Driver.UniqueIndex({ store: collection, name: 'user', fields });
    const held = [...this.documents.values()]
      .filter((each) => each?.isConfirmed)
      .map(({ text }) => JSON.parse(text));
    this.server.advance(3000);
    for (const [field, values] of Object.entries(VALUES)) {
      for (const value of values) {
        const outcome = await users.insert(`last ${value}`, { [field]: value }).then(
          () => 'taken',
          ({ name }) => name,
        );
        if (outcome !== (held.some((user) => user[field] === value) ? 'CollisionError' : 'taken'))
          this.violations.push(`the last insert of the ${field} ${value} ended in ${outcome}`);
      }
    }
  }
}

/** Runs so many calls, throws if an invariant broke, and gives the count of each outcome. */
module.exports = (seed, total) =>
  withWorld(CLIENTS + 1, async (server, [outsider, ...clients]) => {
    const barriers = (await keysByNode({ server, ...outsider }, 20, 'barrier')).map(([key]) => key);
    const simulation = new Simulation(seed, server, barriers);
    let running = true;
    // The last check must be able to write, which a second failover would not allow.
    const weather = simulation.weather.run(() => (running ? simulation.calls.length / total : 1), [0.5]);
    const meddling = simulation.runOutsider(outsider, () => running);
    await Promise.all(clients.map((client) => simulation.runClient(client, total))).finally(
      () => (running = false),
    );
    await Promise.all([weather, meddling]);
    await sleep(TIMEOUT * 4);
    await simulation.check(outsider);
    conclude(seed, simulation.violations);
    const counts = {};
    for (const { outcome } of simulation.calls) tally(counts, outcome);
    return counts;
  });
