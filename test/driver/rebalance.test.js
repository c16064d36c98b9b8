// A vbucket that has just moved refuses durable writes for a moment, with a `DurabilityImpossibleError`.
const Driver = require('couchbase-steward');
const { assert, couchbase, failure, serverTest, times, useCluster } = require('../helpers');

const db = useCluster();
const WRITES = ['insert', 'upsert', 'replace', 'remove', 'mutateIn', 'increment', 'append'];
const driver = (options) =>
  Driver.create(db.collection, { durabilityLevel: 'majorityAndPersistActive', ...options });
const retrying = () => driver({ retryTemporaryErrors: true, tempRetryTimes: 2 });
const landlord = (options) => new Driver.Landlord({ store: driver(), ...options });
const indexOn = () => new Driver.UniqueIndex({ store: driver(), name: 'n', fields: { n: ({ n }) => n } });
const add = (n = 0) => n + 1;
const refuse = (match) =>
  db.server.fault({ op: WRITES, reply: 'durabilityImpossible', times: Infinity, ...match });

/** Each gets a fresh key, and gives what it then holds. */
const CALLS = {
  update: [
    (key) =>
      driver()
        .update(key, add)
        .then(() => driver().update(key, add)),
    2,
  ],
  'a keyed update': [(key) => driver().update(key, add, { idempotencyKey: 'a' }), 1],
  'upsert under retryTemporaryErrors': [(key) => retrying().upsert(key, 1), 1],
  'counter under retryTemporaryErrors': [(key) => retrying().counter(key, 1, { initial: 1 }), 1],
  'mutateIn under retryTemporaryErrors': [
    (key) => retrying().mutateIn(key, [couchbase.MutateInSpec.upsert('n', 1)], { upsert: true }),
    { n: 1 },
  ],
  'a lease that is confirmed': [
    async (key) => (await (await landlord().lease({ [key]: 1 })).extend()).confirm(),
    1,
  ],
  'a lease that is cancelled': [async (key) => (await landlord().lease({ [key]: 1 })).cancel(), undefined],
  'a lock': [(key) => landlord().withLock(key, () => {}), undefined],
  'an index': [
    async (key) => {
      await indexOn().insert(key, { n: key });
      await indexOn().update(key, () => ({ n: `${key}!` }));
      await indexOn().remove(key);
    },
    undefined,
  ],
};

for (const [name, [call, stored]] of Object.entries(CALLS)) {
  serverTest(`${name} gets through when each of its writes is refused six times`, async () => {
    const [key, sends] = [db.key(), {}];
    const fault = db.server.fault(({ op, key }) =>
      WRITES.includes(op) && (sends[key] = (sends[key] ?? 0) + 1) % 7
        ? { reply: 'durabilityImpossible' }
        : undefined,
    );
    await call(key);
    assert.deepEqual([fault.hits >= 6, await db.read(key)], [true, stored]);
  });
}

serverTest('when the refusals go on, each call ends as unavailable, with nothing written', async () => {
  refuse();
  const check = async ([name, [call]]) => {
    const key = db.key();
    const error = await failure(call(key));
    assert.deepEqual(
      [name, Driver.isUnavailableError(error), Driver.mayHaveApplied(error), await db.read(key)],
      [name, true, false, undefined],
    );
  };
  await Promise.all(Object.entries(CALLS).map(check));
});

serverTest('a plain write is sent once, and so is an update whose caller has given up', async () => {
  const [fault, stop] = [refuse(), new AbortController()];
  const error = await failure(driver().upsert(db.key(), 1));
  assert.deepEqual([error.code, Driver.isUnavailableError(error), fault.hits], [33, true, 1]);
  await failure(driver({ onRetry: () => stop.abort() }).update(db.key(), add, { signal: stop.signal }));
  assert.equal(fault.hits, 3);
});

serverTest('a write is never sent again after its poll has given that error', async () => {
  const polled = Driver.create(db.collection, { retryTemporaryErrors: true, replicate_to: 3 });
  const keys = await Promise.all(times(3, () => db.seed(0)));
  db.server.resetStats();
  for (const call of [
    () => polled.counter(keys[0], 1),
    () => polled.update(keys[1], add),
    () => polled.upsert(keys[2], 1),
  ])
    assert.equal(Driver.mayHaveApplied(await failure(call())), true);
  const { increment, replace, upsert } = db.requests();
  assert.deepEqual(
    [increment, replace, upsert, ...(await Promise.all(keys.map(db.read)))],
    times(6, () => 1),
  );
});
