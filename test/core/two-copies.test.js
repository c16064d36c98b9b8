// An app can end up with two installed copies of the library, such as its own and one inside a dependency.
const path = require('node:path');
const ours = require('couchbase-steward');
const { assert, failure, root, serverTest, test, useCluster } = require('../helpers');

for (const file of Object.keys(require.cache))
  if (file.startsWith(path.join(root, 'dist'))) delete require.cache[file];
const theirs = require('couchbase-steward');

const db = useCluster();

test('the copies are separate', () => assert.notEqual(ours.CollisionError, theirs.CollisionError));

test('instanceof, isKnown and the predicates recognize an error of the other copy', async () => {
  const key = await db.seed(1);
  const error = await failure(new theirs.Landlord({ store: db.collection }).lease({ [key]: 2 }));
  assert.deepEqual(
    [ours.CollisionError, ours.StewardError, ours.ExpiredError].map((Class) => error instanceof Class),
    [true, true, false],
  );
  assert.equal(ours.Landlord.errors.isKnown(error), true);
  assert.equal(ours.mayHaveApplied(error), false);
});

test('every exported error class matches its counterpart and no sibling', () => {
  const names = Object.keys(ours).filter((name) => ours[name]?.prototype instanceof Error);
  assert.ok(names.length >= 12);
  for (const name of names) {
    const error = Object.create(theirs[name].prototype);
    for (const other of names)
      assert.equal(error instanceof ours[other], error instanceof theirs[other], `${name} as ${other}`);
  }
});

test('a copy from before 1.0.0 is recognized by its class names, and an unrelated class is not', () => {
  class StewardError extends Error {}
  const released = new (class CollisionError extends StewardError {})();
  const unrelated = new (class CollisionError extends Error {})();
  assert.deepEqual(
    [released instanceof ours.CollisionError, unrelated instanceof ours.CollisionError],
    [true, false],
  );
  for (const value of [null, undefined, 'text', Object.create(null)])
    assert.equal(value instanceof ours.StewardError, false);
});

test('a subclass matches only its own errors', () => {
  class Mine extends ours.CollisionError {}
  assert.equal(new ours.CollisionError() instanceof Mine, false);
  assert.equal(new Mine() instanceof Mine && new Mine() instanceof theirs.CollisionError, true);
});

test('one copy knows that an error from the other copy’s update function wrote nothing', async () => {
  const key = await db.seed(1);
  const error = await failure(theirs.Driver.create(db.collection).update(key, () => assert.fail('mine')));
  assert.equal(ours.mayHaveApplied(error), false);
});

serverTest('the predicates look inside the other copy’s errors', async () => {
  db.server.fault({ op: 'insert', reply: 'diskSpace', times: Infinity });
  const error = await failure(new theirs.Landlord({ store: db.collection }).lease({ [db.key()]: 1 }));
  assert.deepEqual([error.name, ours.isUnavailableError(error)], ['StoreError', true]);
});

test('the other copy’s driver is refused with the reason, and its collection is accepted', () => {
  for (const store of [theirs.Driver.create(db.collection), theirs.sdk2Bucket(db.bucket)]) {
    const makers = [
      () => ours.Driver.create(store),
      () => new ours.Landlord({ store }),
      () => new ours.UniqueIndex({ store, name: 'user', fields: { email: (user) => user.email } }),
    ];
    for (const make of makers) assert.throws(make, /another installed copy of couchbase-steward/);
  }
  assert.equal(ours.Driver.create(theirs.Driver.create(db.collection).collection).collection, db.collection);
});
