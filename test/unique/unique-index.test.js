const { createHash, randomUUID } = require('node:crypto');
const Driver = require('couchbase-steward');
const {
  assert,
  bothStyles,
  failure,
  ownServer,
  serverTest,
  sleep,
  test,
  times,
  useCluster,
} = require('../helpers');

const db = useCluster();
const FIELDS = { email: (user) => user.email, tags: (user) => user.tags };
const index = (options) =>
  new Driver.UniqueIndex({ store: db.collection, name: randomUUID(), fields: FIELDS, ...options });

bothStyles('values stay unique through insert, update and remove', async (call) => {
  const [users, a, b] = [index({ normalize: (value) => value.toLowerCase() }), ...db.keys(2)];
  const holder = async (value) => (await call(users, 'findBy', 'email', value))?.key;
  const inserted = await call(users, 'insert', a, { email: 'X' });
  assert.deepEqual(
    [inserted.value, String(inserted.cas), await db.expiryOf(a)],
    [{ email: 'X' }, await db.casOf(a), 0],
  );
  await assert.rejects(call(users, 'insert', b, { email: 'x' }), {
    name: 'CollisionError',
    fields: ['email'],
  });
  assert.deepEqual([await db.read(b), await holder('x')], [undefined, a]);

  await call(users, 'update', a, (user) => ({ ...user, email: 'x' }));
  const updated = await call(users, 'update', a, async (user) => ({ ...user, email: 'y' }));
  assert.deepEqual([updated.value, String(updated.cas)], [{ email: 'y' }, await db.casOf(a)]);
  await call(users, 'insert', b, { email: 'x' });
  await assert.rejects(
    call(users, 'update', b, () => ({ email: 'Y' })),
    { fields: ['email'] },
  );
  assert.deepEqual([await holder('X'), await holder('y')], [b, a]);

  assert.equal((await call(users, 'remove', a)).key, a);
  assert.deepEqual([await call(users, 'remove', a), await holder('y')], [undefined, undefined]);
  await assert.rejects(call(users, 'update', a, assert.fail), { code: 13 });
});

test('the stored format is version 1', async (t) => {
  const { server, collection } = await ownServer(t);
  const transcoder = { encode: (pair) => pair, decode: (bytes, flags) => [String(bytes), flags] };
  const users = index({ store: collection, name: 'user' });
  const [fits, long] = ['é'.repeat(112) + 'x', 'é'.repeat(113)];
  const written = new Set();
  server.observe(({ request: { op, key } }) => op === 'insert' && written.add(key));
  await users.insert('user::1', {
    email: 'a@example.com',
    tags: [7, fits + 'x', long + 'x', '\ud800', '', null, 7],
  });
  const sha256 = (text) => createHash('sha256').update(text).digest('hex');
  const claims = [
    'unique::user::email::a@example.com',
    'unique::user::tags::7',
    `unique::user::tags::${fits}x`,
    `unique::user::tags#${sha256(`"${long}x"`)}`,
    `unique::user::tags#${sha256('"\\ud800"')}`,
    'unique::user::tags::',
  ];
  assert.deepEqual([Buffer.byteLength(claims[2]), written], [246, new Set(['user::1', ...claims])]);
  for (const key of claims) {
    assert.deepEqual((await collection.get(key, { transcoder })).content, [
      '{"owner":"user::1"}',
      0x02000000,
    ]);
    assert.equal((await collection.get(key, { withExpiry: true })).expiryTime, 0);
  }
  await collection.insert('user::2', { email: 'b@example.com' });
  await collection.insert('unique::user::email::b@example.com', { owner: 'user::2' });
  assert.equal((await users.findBy('email', 'b@example.com')).key, 'user::2');
  await users.remove('user::1');
  assert.deepEqual(await Driver.create(collection).get(claims), []);
});

test('round trips do not grow with the fields', async (t) => {
  const { collection } = await ownServer(t, { latency: 5 });
  // Each request is one deeper than the deepest that had been answered when it was sent.
  let answered = 0;
  for (const method of ['get', 'lookupIn', 'insert', 'replace', 'remove']) {
    const original = collection[method];
    collection[method] = function (...args) {
      const depth = answered + 1;
      return original.apply(this, args).finally(() => (answered = Math.max(answered, depth)));
    };
  }
  const tripsOf = async (call) => ((answered = 0), await call(), answered);
  const [users, tags] = [index({ store: collection }), (prefix) => times(20, (n) => prefix + n)];
  assert.deepEqual(
    [
      await tripsOf(() => users.insert('a', { email: 'x', tags: tags('a') })),
      await tripsOf(() => users.findBy('tags', 'a3')),
      await tripsOf(() => users.update('a', (user) => ({ ...user, name: 'new' }))),
      await tripsOf(() => users.update('a', () => ({ email: 'y', tags: tags('b') }))),
      await tripsOf(() => users.remove('a')),
    ],
    [3, 2, 2, 4, 4],
  );
});

test('a collision lists the fields that others have, and leaves the rest free', async () => {
  const [users, a, b, c] = [index(), ...db.keys(3)];
  await users.insert(a, { email: 'x', tags: ['p', 'q'] });
  await users.insert(b, { email: 'y' });
  for (const [key, user, fields] of [
    [c, { email: 'x', tags: ['p', 'q', 'free'] }, ['email', 'tags']],
    [c, { email: 'free', tags: ['q'] }, ['tags']],
    [a, { email: 'x' }, []],
    [a, { email: 'y' }, ['email']],
  ]) {
    await assert.rejects(users.insert(key, user), { code: 'ECOLLISION', fields, orphans: [] });
  }
  await users.insert(c, { email: 'free', tags: ['free'] });
});

test('an owner that was removed or changed behind the index blocks nothing', async () => {
  const [users, a, b, c, d] = [index(), ...db.keys(4)];
  await users.insert(a, { email: 'x' });
  await users.insert(b, { email: 'y' });
  await db.collection.remove(a);
  await db.collection.upsert(b, { name: 'kept' });
  assert.deepEqual(
    [await users.findBy('email', 'x'), await users.findBy('email', 'y')],
    [undefined, undefined],
  );
  await users.insert(c, { email: 'x' });
  await users.insert(d, { email: 'y' });
  assert.deepEqual(await db.read(b), { name: 'kept' });
});

test('under contention for one free value, exactly one wins', async () => {
  const [users, keys] = [index(), db.keys(8)];
  await Promise.all(keys.slice(0, 4).map((key) => users.insert(key, {})));
  for (const email of ['x', 'y', 'z']) {
    const outcomes = await Promise.allSettled(
      keys.map((key, n) =>
        n < 4
          ? users.update(key, () => ({ email }))
          : email === 'z'
            ? users.insert(key, { email })
            : Promise.reject(new Driver.CollisionError()),
      ),
    );
    assert.deepEqual(outcomes.map(({ reason }) => reason?.name).sort(), [
      ...times(7, () => 'CollisionError'),
      undefined,
    ]);
  }
});

/** Stores and reads JSON as the text that it is. */
const transcoder = { encode: (text) => [Buffer.from(text), 0x02000000], decode: String };

test('a limit: two numbers that round alike count as one value', async () => {
  const [users, a, b] = [index(), ...db.keys(2)];
  await db.collection.insert(a, '{"email":1895131128281567233}', { transcoder });
  await db.collection.insert(b, '{"email":1895131128281567234}', { transcoder });
  const { duplicates } = await users.adopt([a, b], { concurrency: 1 });
  assert.deepEqual(duplicates, [{ key: b, field: 'email', value: '1895131128281567200', owner: a }]);
});

test('concurrent updates of one document lose nothing, and keep its numbers', async () => {
  const [users, key] = [index(), db.key()];
  await db.collection.insert(key, '{"id":1895131128281567233,"n":0}', { transcoder });
  await Promise.all(
    times(20, () => users.update(key, (user) => ({ ...user, n: user.n + 1, email: user.n }))),
  );
  assert.equal(
    (await db.collection.get(key, { transcoder })).content,
    '{"id":1895131128281567233,"n":20,"email":19}',
  );
  assert.deepEqual(
    [(await users.findBy('email', 19)).key, await users.findBy('email', 18)],
    [key, undefined],
  );
});

test('a document whose expiry is as short as an insert’s counts as missing', async () => {
  const [users, key] = [index(), db.key()];
  await users.insert(key, { email: 'x' });
  await db.collection.touch(key, 14);
  await assert.rejects(users.update(key, assert.fail), { code: 13 });
  assert.deepEqual(
    [await users.findBy('email', 'x'), await users.remove(key), (await users.adopt([key])).misses],
    [undefined, undefined, [key]],
  );
});

serverTest('bad input is a clear error, and nothing is written', async () => {
  for (const [options, message] of [
    [{ name: 'a::b' }, /^name must be/],
    [{ name: 'x'.repeat(65) }, /^name must be/],
    [{ name: undefined }, /^name must be/],
    [{ fields: {} }, /^fields must be/],
    [{ fields: { 'a b': String } }, /name of a field/],
    [{ fields: { email: 'email' } }, /^fields.email must be a function/],
    [{ normalize: true }, /^normalize must be/],
    [{ ttl: 0 }, /^ttl must be/],
    [{ store: {} }, /Collection or Bucket/],
  ]) {
    assert.throws(() => index(options), { message });
  }
  const [key, fresh] = [await db.seed({ email: 'x' }), db.key()];
  db.server.resetStats();
  for (const [call, message] of [
    [() => index().insert(fresh, null), /field "email" threw/],
    [() => index().insert(fresh, { email: {} }), /field "email" must be a string/],
    [() => index().insert(fresh, { tags: [['nested']] }), /field "tags" must be a string/],
    [() => index({ normalize: () => 1 }).insert(fresh, { email: 'x' }), /result of normalize/],
    [() => index().insert(fresh, undefined), /^value must be/],
    [() => index({ name: 'user' }).insert('unique::user::email::x', {}), /^key must be/],
    [() => index().update(key, () => {}), /result of the function/],
    [() => index().update(key, () => ({ email: true })), /field "email"/],
    [() => index().findBy('toString', 'x'), /^field must be one of/],
    [() => index().adopt(key), /^keys must be/],
    [() => index().adopt([key, undefined]), /^key must be/],
  ]) {
    assert.match((await failure(call())).message, message);
  }
  assert.deepEqual(Object.keys(db.requests()), ['lookupIn']);
});

test('a malformed document can be repaired or removed', async () => {
  const [users, a, b] = [index(), await db.seed(null), await db.seed({ email: {} })];
  await users.update(a, () => ({ email: 'x' }));
  await users.remove(b);
  assert.deepEqual([(await users.findBy('email', 'x')).key, await db.read(b)], [a, undefined]);
});

bothStyles('adopt claims what it can, reports the rest, and can be run again', async (call) => {
  const [users, gone] = [index(), db.key()];
  const [a, b, c, bad] = await Promise.all(
    [{ email: 'x' }, { email: 'x', tags: ['t'] }, {}, { email: {} }].map((user) => db.seed(user)),
  );
  for (let run = 0; run < 2; run++) {
    const { errors, ...rest } = await call(users, 'adopt', new Set([a, b, c, bad, gone]), { concurrency: 1 });
    assert.deepEqual(rest, {
      adopted: 2,
      misses: [gone],
      duplicates: [{ key: b, field: 'email', value: 'x', owner: a }],
    });
    assert.deepEqual([...errors.keys()], [bad]);
  }
  await assert.rejects(users.insert(db.key(), { email: 'x', tags: ['t'] }), { fields: ['email', 'tags'] });
});

test('adopt takes from a stream no faster than it works', async () => {
  const keys = await Promise.all(times(60, (n) => db.seed({ email: n })));
  let [taken, lead] = [0, 0];
  async function* stream() {
    for (const key of keys) yield (taken++, await sleep(0, key));
  }
  const onResult = ({ done }) => (lead = Math.max(lead, taken - done));
  assert.equal((await index().adopt(stream(), { concurrency: 2, onResult })).adopted, 60);
  assert.ok(lead > 0 && lead <= 8, `${lead} keys ahead`);
});
