// Each workload makes calls and notes what they were told. Its `judge` then compares that with what is stored.
const { setTimeout: sleep } = require('node:timers/promises');
const Driver = require('couchbase-steward');

class Workload {
  records = [];

  constructor(world) {
    Object.assign(this, world);
  }

  /** One of a few names. They move on as the calls add up, so that what went wrong with one stays to be found. */
  some(width, callsForEach) {
    return Math.floor(this.records.length / callsForEach) + this.random.below(width);
  }

  /** Runs the call, and notes on the record how it ended: `told` is `yes`, `no` or `maybe`. */
  async note(record, call) {
    this.records.push(record);
    record.isInRebalance = this.isRebalancing();
    try {
      const outcome = await call();
      record.told = 'yes';
      return outcome;
    } catch (error) {
      // Bad input would be a mistake in the workload.
      if (error instanceof TypeError || error instanceof RangeError) throw error;
      Object.assign(record, { error, told: Driver.mayHaveApplied(error) ? 'maybe' : 'no' });
      record.isInRebalance &&= this.isRebalancing();
      if (record.isInRebalance && !Driver.isUnavailableError(error) && error.name !== 'CollisionError')
        this.fail(`in a planned rebalance, call ${record.id} ended with ${error.name}: ${error.message}`);
      return error.name;
    }
  }

  async stored(driver, keys) {
    return new Map(
      (await driver.get(new Set(keys), { withExpiry: true })).map((found) => [found.key, found]),
    );
  }
}

/** Appends to lists. Each call must be in its list as often as it was told. */
class Atomic extends Workload {
  call(driver, id) {
    const record = { id, key: this.prefix + this.some(4, 30) };
    const options = { atomicLock: this.random.chance(0.03), lockTime: 1 };
    return this.note(record, async () => {
      record.value = (await driver.update(record.key, (list = []) => [...list, id], options)).value;
      return 'succeeded';
    });
  }

  async judge(driver) {
    const stored = await this.stored(
      driver,
      this.records.map(({ key }) => key),
    );
    for (const { id, key, told, value = [] } of this.records) {
      const list = stored.get(key)?.value ?? [];
      const times = list.filter((each) => each === id).length;
      if (times > (told === 'no' ? 0 : 1))
        this.fail(`call ${id} was told ${told}, and applied ${times} times`);
      else if (value.some((each, at) => each !== list[at])) this.fail(`the update of call ${id} was lost`);
    }
  }
}

/** The same with idempotency keys. A request that fails is sent again, and so are some that succeed. */
class Keyed extends Atomic {
  call(driver, id) {
    const record = { id, key: this.prefix + this.some(4, 30) };
    const options = { idempotencyKey: id, ...(id % 2 && { fingerprint: `${id}`, rememberFor: 3_600_000 }) };
    const send = () => driver.update(record.key, (list = []) => [...list, id], options);
    return this.note(record, async () => {
      const first = await send().catch(() => undefined);
      if (first && this.random.chance(0.7)) return ((record.value = first.value), 'succeeded');
      // Whatever the second try is told, the first may have been applied.
      const second = await send().catch((error) =>
        Promise.reject(new Driver.AmbiguousWriteError(record.key, error)),
      );
      if (first && !second.isRepeat) this.fail(`call ${id} was applied again`);
      record.value = second.value;
      return second.isRepeat ? 'repeat' : 'succeeded at the second try';
    });
  }
}

/** Claims overlapping keys. A confirmed lease has them all for good, and any other only those that it named. */
class Leases extends Workload {
  call(driver, id) {
    const { below, chance } = this.random;
    const record = { id, keys: Array.from({ length: 1 + below(3) }, () => this.prefix + this.some(12, 0.5)) };
    const landlord = new Driver.Landlord({ store: driver, uniqueValues: chance(0.5) });
    return this.note(record, async () => {
      const lease = await landlord.lease(new Map(record.keys.map((key) => [key, id])));
      if (chance(0.2)) await lease.extend();
      if (chance(0.3)) return lease.cancel().then(() => 'cancelled');
      record.isConfirmed = (await lease.confirm()).isConfirmed;
      return 'confirmed';
    });
  }

  async judge(driver) {
    const stored = await this.stored(
      driver,
      this.records.flatMap(({ keys }) => keys),
    );
    for (const { id, keys, isConfirmed, error, mustBeWhole, isInRebalance } of this.records) {
      for (const key of keys) {
        const hasIt = stored.get(key)?.value === id && stored.get(key).expiryTime === 0;
        if (isConfirmed && !hasIt) this.fail(`lease ${id} was confirmed, and does not have ${key}`);
        if (!isConfirmed && hasIt && (mustBeWhole ?? isInRebalance))
          this.fail(`lease ${id} was left half confirmed: ${error?.message}`);
        if (!isConfirmed && hasIt && !error?.orphans.includes(key))
          this.fail(`lease ${id} left ${key} without naming it`);
      }
    }
  }
}

/** Hands each lease to two later requests. If either confirms it, it has all its keys, and else only those that were named. */
class Tickets extends Leases {
  call(driver, id) {
    const { chance } = this.random;
    const record = { id, keys: [0, 1, 2].map(() => this.prefix + this.some(12, 0.25)) };
    const uniqueValues = chance(0.5);
    const landlord = new Driver.Landlord({ store: driver, ttl: 120_000, uniqueValues });
    // Without `uniqueValues`, a resumed lease cannot recognise its own ambiguous write. That is a stated limit.
    record.mustBeWhole = uniqueValues;
    return this.note(record, async () => {
      const ticket = await (await landlord.lease(new Map(record.keys.map((key) => [key, id])))).detach();
      const finish = async (step = chance(0.6) ? 'confirm' : 'cancel') => {
        if (!uniqueValues) return (await (await landlord.resume(ticket))[step]()).isConfirmed;
        try {
          await landlord[step](ticket);
          return step === 'confirm';
        } catch (error) {
          if (error.name !== 'StoreError') throw error;
          return sleep(100).then(() => finish(step));
        }
      };
      const outcomes = await Promise.allSettled([finish(), finish()]);
      record.isConfirmed = outcomes.some(({ value }) => value);
      record.error = { orphans: outcomes.flatMap(({ reason }) => reason?.orphans ?? []) };
      return record.isConfirmed ? 'confirmed' : 'not confirmed';
    });
  }
}

/** Takes locks. A second holder may start only after the first was told to stop, and has a higher fencing token. */
class Locks extends Workload {
  /** By key: its latest holder. */
  holders = new Map();

  call(driver, id) {
    const { below, chance } = this.random;
    const record = { id, key: this.prefix + this.some(6, 100) };
    const work = async ({ signal, fence }) => {
      const last = this.holders.get(record.key);
      if (last?.isWorking && !last.signal.aborted) this.fail(`${last.id} and ${id} both held ${record.key}`);
      if (fence <= last?.fence) this.fail(`the fence of ${record.key} did not grow from ${last.id} to ${id}`);
      this.holders.set(record.key, Object.assign(record, { signal, fence, isWorking: true }));
      await sleep(chance(0.01) ? 1500 : below(5));
      record.isWorking = false;
      return 'held';
    };
    const landlord = new Driver.Landlord({ store: driver, ttl: 2000 });
    return this.note(record, () => landlord.withLock(record.key, work, { wait: chance(0.3) ? 300 : 0 }));
  }

  judge() {}
}

/** Waits for ever for a lock that is mostly taken. Only an injected fault that waiting cannot mend may end that. */
class Standbys extends Workload {
  call(driver, id) {
    const landlord = new Driver.Landlord({ store: driver });
    let hasLed = false;
    const lead = () => ((hasLed = true), sleep(2, 'led'));
    return this.note({ id }, () =>
      landlord.withLock(this.prefix + this.random.below(4), lead, { wait: Infinity }).catch((error) => {
        if (!hasLed && error.cause?.name !== 'AuthenticationFailureError')
          this.fail(`standby ${id} ended with ${error.message}`);
        throw error;
      }),
    );
  }

  judge() {}
}

/** Signs users up, changes their emails and removes them. No two may end with one email. */
class Index extends Workload {
  /** The users that no call is working on. `may` has the ids of the calls whose write the document may hold. */
  idle = [];
  users = [];

  indexOn(store) {
    return new Driver.UniqueIndex({
      store,
      name: this.name,
      fields: { email: ({ email }) => email },
      ttl: 2000,
    });
  }

  async call(driver, id) {
    const { chance } = this.random;
    const [index, value] = [this.indexOn(driver), { id, email: this.some(10, 2) }];
    const known = chance(0.5) ? this.idle.pop() : undefined;
    const user = known ?? { key: this.prefix + id, may: [undefined] };
    if (!known) this.users.push(user);
    const kind = !known ? 'insert' : chance(0.8) ? 'update' : 'remove';
    const argument = { insert: value, update: () => value }[kind];
    const record = { id };
    const outcome = await this.note(record, () => index[kind](user.key, argument).then(() => kind));
    const written = kind === 'remove' ? undefined : id;
    if (record.told === 'yes') user.may = [written];
    if (record.told === 'maybe') user.may.push(written);
    if (user.may.length === 1 && user.may[0] !== undefined) this.idle.push(user);
    return outcome;
  }

  async judge(driver) {
    const [index, stored] = [
      this.indexOn(driver),
      await this.stored(
        driver,
        this.users.map(({ key }) => key),
      ),
    ];
    for (const { key, may } of this.users) {
      const value = stored.get(key)?.expiryTime === 0 ? stored.get(key).value : undefined;
      if (!may.includes(value?.id))
        this.fail(`${key} holds call ${value?.id}, and should hold one of [${may}]`);
      const owner = value && (await index.findBy('email', value.email))?.key;
      if (value && owner !== key) this.fail(`${key} has an email that belongs to ${owner}`);
    }
  }
}

module.exports = {
  atomic: Atomic,
  keyed: Keyed,
  leases: Leases,
  tickets: Tickets,
  locks: Locks,
  standbys: Standbys,
  index: Index,
};
