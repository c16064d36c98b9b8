// A server without room refuses writes before it runs them.
const Driver = require('couchbase-steward');
const { assert, couchbase, failure, ownCluster, serverTest, test, useCluster } = require('../helpers');

const db = useCluster();
const CALLS = [
  (driver) => driver.upsert('k', [2]),
  (driver) => driver.upsert('k', [2], { replicate_to: 1 }),
  (driver) => driver.touch('k', 60),
  (driver) => driver.update('k', () => [2]),
  (driver) => driver.update('new', () => [2]),
  (driver) => driver.mutateIn('k', [couchbase.MutateInSpec.arrayAppend('', 2)]),
  (driver) => driver.upsertMany({ k: [2] }).then(({ errors }) => Promise.reject(errors.get('k'))),
  (driver) => new Driver.Landlord({ store: driver, ttl: 0 }).lease({ new: 1 }),
  (driver) => new Driver.UniqueIndex({ store: driver, name: 'n', fields: { n: Number } }).insert('new', 1),
];

for (const [reply, status, cause] of [
  ['bucketSizeLimit', 0x35, /size limit/],
  ['residentRatio', 0x36, /fits in memory/],
  ['dataSize', 0x37, /too much data/],
  ['diskSpace', 0x38, /disk is nearly full/],
]) {
  test(`${reply} is a refusal that names its cause`, async (t) => {
    const { server, collection } = await ownCluster(t);
    const driver = Driver.create(collection);
    await driver.insert('k', [1]);
    if (server.guardrail) await server.guardrail(status);
    else server.fault(({ op }) => (['get', 'lookupIn', 'remove'].includes(op) ? undefined : { reply }));
    for (const call of CALLS) {
      const error = await failure(call(driver));
      assert.match(error.message, cause);
      assert.deepEqual(
        [Driver.mayHaveApplied(error), Driver.isUnavailableError(error), Driver.isTemporaryError(error)],
        [false, true, false],
        String(call),
      );
    }
    assert.deepEqual(
      (await driver.get(['k', 'new'])).map(({ value }) => value),
      [[1]],
    );
  });
}

serverTest('a durable write that the server gave up on has timed out', async () => {
  db.server.fault({ reply: 'syncWriteAmbiguous' });
  await assert.rejects(Driver.create(db.collection).upsert(db.key(), 1), {
    name: 'DurabilityAmbiguousError',
    code: 23,
  });
});
