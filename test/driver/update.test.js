const Driver = require('couchbase-steward');
const { assert, bothStyles, serverTest, test, useCluster } = require('../helpers');

const db = useCluster();
const driver = () => Driver.create(db.collection);
const add = (n = 0) => n + 1;

bothStyles('it stores what the function gives, and nothing for undefined', async (call) => {
  const key = db.key();
  await call(driver(), 'update', key, add);
  const { value, cas } = await call(driver(), 'update', key, async (n) => ({ action: 'remove', n }));
  assert.deepEqual([value, String(cas)], [{ action: 'remove', n: 1 }, await db.casOf(key)]);
  for (const change of [() => {}, async () => {}, 'text'])
    await assert.rejects(call(driver(), 'update', key, change, {}), TypeError);
  assert.equal((await call(driver(), 'update', key, () => null)).value, null);
});

test('it keeps the expiry, which applies on creation or without preserveExpiry', async () => {
  const key = db.key();
  await driver().update(key, add, { expiry: 600 });
  const expiry = await db.expiryOf(key);
  await driver().update(key, add, { expiry: 9000 });
  await driver().update(key, add);
  assert.deepEqual([expiry > 0, await db.expiryOf(key)], [true, expiry]);
  await driver().update(key, add, { expiry: 9000, preserveExpiry: false });
  assert.ok((await db.expiryOf(key)) > expiry);
});

serverTest('it shares a round with atomic, in call order', async () => {
  const [key, shared] = [db.key(), driver()];
  const results = await Promise.all([
    shared.update(key, add),
    shared.atomic(key, (n) => ({ action: 'upsert', value: n * 10 }), { preserveExpiry: true }),
    shared.update(key, add),
  ]);
  assert.deepEqual([results.map(({ value }) => value), db.requests()], [[1, 10, 11], { get: 1, insert: 1 }]);
});
