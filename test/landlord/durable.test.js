// A rebalance makes a pending durable write ambiguous. It has usually landed, so its resend meets a changed CAS.
const { Driver, Landlord } = require('couchbase-steward');
const { assert, couchbase, failure, test, times, useCluster } = require('../helpers');

const db = useCluster();
const DURABLE = { durabilityLevel: 'majorityAndPersistActive' };

/** A lease on three keys. The first such write to its second key lands, and then fails after the action has run. */
async function leaseWithAmbiguous(method, options, action, Failure = couchbase.DurabilityAmbiguousError) {
  const [keys, collection] = [db.keys(3), Object.create(db.collection)];
  let isDue = true;
  collection[method] = async (key, ...rest) => {
    const result = await db.collection[method](key, ...rest);
    if (key !== keys[1] || !isDue) return result;
    isDue = false;
    await action?.(key);
    throw new Failure();
  };
  const landlord = new Landlord({ store: collection, ttl: 60_000, confirmBy: 'replace', ...options });
  return { keys, landlord, lease: await landlord.lease(new Map(keys.map((key) => [key, 'same']))) };
}

const expiries = (keys) => Promise.all(keys.map((key) => db.expiryOf(key).catch(() => 'gone')));
/** Another lease gets the key, and writes the same bytes. */
const retake = (key) => db.collection.upsert(key, 'same', { expiry: 600 });

for (const [name, options, Failure] of [
  ['a durable lease', DURABLE],
  ['a durable lease whose reply timed out', DURABLE, couchbase.AmbiguousTimeoutError],
  ['a lease under a bucket’s minimum durability', {}],
]) {
  test(`${name} carries on after its own ambiguous confirm or extend`, async () => {
    for (const first of ['confirm', 'extend']) {
      const { keys, lease } = await leaseWithAmbiguous('replace', options, undefined, Failure);
      await lease[first]();
      assert.equal(lease.documents.get(keys[1]).etag, await db.casOf(keys[1]));
      if (first === 'extend') await lease.confirm();
      assert.deepEqual(await expiries(keys), [0, 0, 0]);
    }
  });
}

test('it leaves a document with other bytes alone', async () => {
  const { keys, lease } = await leaseWithAmbiguous('replace', DURABLE, (key) =>
    db.collection.upsert(key, 'theirs'),
  );
  await assert.rejects(lease.confirm(), { name: 'ExpiredError', keys: [keys[1]] });
  assert.deepEqual(await Promise.all(keys.map(db.read)), [undefined, 'theirs', undefined]);
});

test('where the key may have changed hands, it gives up, and the ambiguous error is the cause', async (t) => {
  const realNow = Date.now;
  let skipped = 0;
  t.mock.method(Date, 'now', () => realNow() + skipped);
  const after = (milliseconds) => (key) => ((skipped += milliseconds), retake(key));
  for (const [why, method, options, action, call, Failure] of [
    ['its time has run out', 'replace', { ...DURABLE, ttl: 5000 }, after(6000), (lease) => lease.confirm()],
    ['the extend shortened its time', 'replace', DURABLE, after(3000), (lease) => lease.extend(1000)],
    ['its own remove freed the key', 'remove', DURABLE, retake, (lease) => lease.cancel()],
    ['it is not durable', 'replace', {}, retake, (lease) => lease.confirm(), couchbase.AmbiguousTimeoutError],
    [
      'it was resumed',
      'replace',
      DURABLE,
      retake,
      async (lease, landlord) => (await landlord.resume(await lease.detach())).confirm(),
    ],
  ]) {
    const { keys, landlord, lease } = await leaseWithAmbiguous(method, options, action, Failure);
    const error = await failure(call(lease, landlord));
    assert.deepEqual(
      [error.name, error.cause.name, Driver.isUnavailableError(error), error.orphans.includes(keys[1])],
      ['StoreError', Failure?.name ?? 'DurabilityAmbiguousError', true, true],
      why,
    );
    assert.ok((await db.expiryOf(keys[1])) > realNow() / 1000 + 500, why);
  }
});

test('a limit: a key that is removed and leased with the same bytes during that write is taken for its own', async () => {
  const { keys, lease } = await leaseWithAmbiguous('replace', DURABLE, (key) =>
    db.collection.remove(key).then(() => retake(key)),
  );
  await lease.confirm();
  assert.deepEqual(
    await expiries(keys),
    times(3, () => 0),
  );
});
