// A change function may take long, and may call the index itself.
const { randomUUID } = require('node:crypto');
const Driver = require('couchbase-steward');
const { assert, failure, gate, sleep, test, times, useCluster } = require('../helpers');

const db = useCluster();
const TIMEOUT = 1000;
const count = (user) => ({ ...user, n: user.n + 1 });

async function setUp() {
  const users = new Driver.UniqueIndex({
    store: db.collection,
    name: randomUUID(),
    fields: { email: ({ email }) => email },
    atomicTimeout: TIMEOUT,
  });
  const key = db.key();
  await users.insert(key, { email: 'old', n: 0 });
  return { users, key };
}

test('a change that outlasts atomicTimeout succeeds if it has no rival, and runs once', async () => {
  const { users, key } = await setUp();
  let runs = 0;
  await users.update(key, (user) => sleep(TIMEOUT * 1.5, { ...user, email: 'new', n: ++runs }));
  assert.deepEqual(
    [(await users.findBy('email', 'new')).value, await users.findBy('email', 'old')],
    [{ email: 'new', n: 1 }, undefined],
  );
});

test('a change may await another update of its key, and then runs again on its result', async () => {
  const { users, key } = await setUp();
  const { value } = await users.update(key, async (user) => {
    if (user.n === 0) await users.update(key, count);
    return { ...user, email: 'new' };
  });
  assert.deepEqual(
    [value, await db.read(key)],
    times(2, () => ({ email: 'new', n: 1 })),
  );
});

test('one that does so every time ends in contention', async () => {
  const { users, key } = await setUp();
  const error = await failure(
    users.update(key, (user) => users.update(key, count).then(() => ({ ...user, email: 'new' }))),
  );
  assert.deepEqual([error.name, (await db.read(key)).email], ['ContentionError', 'old']);
});

test('a remove or an update does not wait for a slow change to end', async () => {
  const [{ users, key }, done] = [await setUp(), gate()];
  const slow = times(3, () =>
    failure(users.update(key, (user) => done.then(() => ({ ...user, email: 'new' })))),
  );
  assert.equal((await users.update(key, count)).value.n, 1);
  await users.remove(key);
  done.open();
  assert.deepEqual(
    (await Promise.all(slow)).map(({ code }) => code),
    [13, 13, 13],
  );
  assert.deepEqual([await db.read(key), await users.findBy('email', 'new')], [undefined, undefined]);
});

test('a slow change gets through beside steady quick ones, and none of them fails or is lost', async () => {
  const { users, key } = await setUp();
  let [isDone, quick] = [false, 0];
  const traffic = (async () => {
    for (; !isDone; quick++) await users.update(key, count);
  })();
  await users
    .update(key, (user) => sleep(TIMEOUT * 1.2, { ...user, email: 'new' }))
    .finally(() => (isDone = true));
  await traffic;
  assert.deepEqual(await db.read(key), { email: 'new', n: quick });
});

test('changes that are async but quick stay in call order', async () => {
  const { users, key } = await setUp();
  const results = await Promise.all(times(10, () => users.update(key, (user) => sleep(5, count(user)))));
  assert.deepEqual(
    results.map(({ value }) => value.n),
    times(10, (n) => n + 1),
  );
});

test('an abort ends a slow change at once, whether or not it has stepped aside, and claims nothing', async () => {
  for (const isAside of [false, true]) {
    const [{ users, key }, stop, started, done] = [await setUp(), new AbortController(), gate(), gate()];
    const change = (user) => (started.open(), done.then(() => ({ ...user, email: 'new' })));
    const slow = failure(users.update(key, change, { signal: stop.signal }));
    await started;
    if (isAside) await users.update(key, count);
    stop.abort('stop');
    assert.equal(await slow, 'stop');
    done.open();
    assert.equal((await users.update(key, count)).value.email, 'old');
    await users.insert(db.key(), { email: 'new' });
  }
});
