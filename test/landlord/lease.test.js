const Driver = require('couchbase-steward');
const Landlord = require('couchbase-steward/landlord');
const CouchbaseStore = require('couchbase-steward/landlord-couchbase');
const {
  assert,
  bothStyles,
  callbackArguments,
  clockTest,
  couchbase,
  failure,
  gate,
  ownServer,
  serverTest,
  sleep,
  test,
  times,
  useCluster,
} = require('../helpers');

const db = useCluster();
const { CancelledError, CollisionError, ConfirmedError, ExpiredError, isKnown } = Landlord.errors;
const landlord = (options) => new Landlord({ store: db.collection, ...options });
const stateOf = ({ isConfirmed, isCancelled, isExpired }) =>
  Object.entries({ isConfirmed, isCancelled, isExpired })
    .filter(([, is]) => is)
    .map(([name]) => name);

test('the store may be a CouchbaseStore, a Driver, a Collection or a Bucket', async () => {
  const targets = [Driver.create(db.bucket), db.collection, db.bucket];
  for (const store of [...targets, ...targets.map((bucket) => new CouchbaseStore({ bucket }))]) {
    const key = db.key();
    await (await new Landlord({ store }).lease({ [key]: 1 })).confirm();
    assert.deepEqual([await db.read(key), await db.expiryOf(key)], [1, 0]);
  }
});

test('constructors throw TypeError for bad options', () => {
  const store = { insert() {}, touch() {}, remove() {} };
  const stores = [
    undefined,
    'x',
    { ...store, insert: undefined },
    { ...store, touch: 1 },
    { ...store, remove: null },
    { ...store, touchAsync: 'x' },
    { ...store, getAndLock() {} },
  ];
  const ttls = [-1, '5', NaN, null];
  for (const options of [
    undefined,
    null,
    ...stores.map((store) => ({ store })),
    ...ttls.map((ttl) => ({ store, ttl })),
  ]) {
    assert.throws(() => new Landlord(options), TypeError);
  }
  for (const options of [undefined, {}, { bucket: store }, { bucket: db.bucket, confirmBy: 'magic' }]) {
    assert.throws(() => new CouchbaseStore(options), TypeError);
  }
  assert.throws(() => new Landlord.Lease(), TypeError);
});

test('lease throws at once unless docs is an object or a Map', () => {
  for (const docs of [undefined, null, 'k', 1, [], new Date(), new Set()]) {
    assert.throws(() => landlord().lease(docs), TypeError);
    assert.throws(() => landlord().lease(docs, assert.fail), TypeError);
  }
});

bothStyles('a bad key, value or option writes nothing', async (call) => {
  const key = db.key();
  for (const [docs, options, message] of [
    [{ [key]: 1, '': 1 }, {}, /^key/],
    [{ [key]: 1, other: undefined }, {}, /^value/],
    [{ [key]: 1 }, { ttl: -1 }, /^ttl/],
    [{ [key]: 1 }, { wait: '1' }, /^wait/],
    [{ [key]: 1 }, { signal: {} }, /^signal/],
  ]) {
    await assert.rejects(call(landlord(), 'lease', docs, options), { message });
  }
  assert.equal(await db.read(key), undefined);
});

for (const confirmBy of ['touch', 'replace']) {
  bothStyles(`confirm by ${confirmBy} makes the keys permanent and updates the etags`, async (call) => {
    const docs = new Map([
      [db.key(), { a: 1 }],
      [db.key(), 0],
      [db.key(), null],
    ]);
    const lease = await call(landlord({ confirmBy }), 'lease', docs);
    assert.ok(lease instanceof Landlord.Lease);
    const { documents } = lease;
    for (const [key, value] of docs) {
      assert.deepEqual(documents.get(key), { value, etag: await db.casOf(key) });
      assert.ok((await db.expiryOf(key)) > 0);
    }
    assert.deepEqual(stateOf(lease), []);
    assert.equal(await call(lease, 'confirm'), lease);
    for (const [key, value] of docs) {
      assert.deepEqual(
        [await db.read(key), await db.expiryOf(key), documents.get(key).etag],
        [value, 0, await db.casOf(key)],
      );
    }
    assert.deepEqual([stateOf(lease), lease.timeLeft], [['isConfirmed'], Infinity]);
    for (const method of ['confirm', 'cancel', 'extend'])
      await assert.rejects(call(lease, method), ConfirmedError);
  });

  test(`confirm by ${confirmBy} stores the value as it was when lease() was called`, async () => {
    const [a, b, object, buffer] = [db.key(), db.key(), { n: 1 }, Buffer.from('old')];
    const pending = landlord({ confirmBy }).lease({ [a]: object, [b]: buffer });
    object.n = 2;
    buffer.write('new');
    const lease = await pending;
    lease.documents.get(a).etag = '0';
    await (await lease.extend()).confirm();
    assert.deepEqual([await db.read(a), String(await db.read(b))], [{ n: 1 }, 'old']);
  });
}

bothStyles('cancel removes the keys and clears the etags', async (call) => {
  const key = db.key();
  const lease = await call(landlord(), 'lease', { [key]: 1 });
  assert.equal(await call(lease, 'cancel'), lease);
  assert.deepEqual(
    [await db.read(key), lease.documents.get(key).etag, stateOf(lease)],
    [undefined, undefined, ['isCancelled']],
  );
  for (const method of ['confirm', 'cancel', 'extend'])
    await assert.rejects(call(lease, method), CancelledError);
});

bothStyles('a collision names the taken keys and removes only our own', async (call) => {
  const [free, taken] = [db.key(), await db.seed('same')];
  const error = await failure(call(landlord(), 'lease', { [free]: 'same', [taken]: 'same' }));
  assert.ok(error instanceof CollisionError && error instanceof Driver.StewardError);
  assert.deepEqual([error.name, error.keys, error.orphans], ['CollisionError', [taken], []]);
  assert.deepEqual([await db.read(free), await db.read(taken)], [undefined, 'same']);
});

bothStyles('a failed confirm removes the rest, expires the lease, and cancel stays quiet', async (call) => {
  const [kept, removed] = db.keys(2);
  const lease = await landlord().lease({ [kept]: 1, [removed]: 1 });
  await db.collection.remove(removed);
  await assert.rejects(call(lease, 'confirm'), ExpiredError);
  assert.deepEqual([await db.read(kept), lease.documents.get(kept).etag], [undefined, undefined]);
  assert.equal(await call(lease, 'cancel'), lease);
  assert.deepEqual(stateOf(lease), ['isExpired']);
  await assert.rejects(call(lease, 'confirm'), ExpiredError);
});

test('isKnown is true for the five error classes only', () => {
  const classes = Object.values(Landlord.errors).filter((member) => member !== isKnown);
  assert.deepEqual(
    classes.map((Class) => isKnown(new Class())),
    times(5, () => true),
  );
  assert.deepEqual([new Error(), new Driver.StewardError(), null].map(isKnown), [false, false, false]);
});

clockTest('a TTL rounds up to seconds, and 0 never expires', async () => {
  const [short, odd, endless] = db.keys(3);
  await landlord({ ttl: 1 }).lease({ [short]: 1 });
  await landlord().lease({ [odd]: 1 }, { ttl: 4001 });
  await landlord({ ttl: 0 }).lease({ [endless]: 1 });
  db.server.advance(2000);
  assert.deepEqual([await db.read(short), await db.expiryOf(endless)], [undefined, 0]);
  db.server.advance(2500);
  assert.equal(await db.read(odd), 1);
});

bothStyles('extend moves the expiry and the etag', async (call) => {
  const key = db.key();
  const lease = await landlord().lease({ [key]: 1 });
  const expiry = await db.expiryOf(key);
  await assert.rejects(call(lease, 'extend', -1), TypeError);
  assert.equal(await call(lease, 'extend', 600_000), lease);
  assert.ok((await db.expiryOf(key)) > expiry + 500 && lease.timeLeft > 500_000);
  assert.equal(lease.documents.get(key).etag, await db.casOf(key));
  await lease.cancel();
  assert.equal(await db.read(key), undefined);
});

test('overlapping calls take their turns in call order', async () => {
  for (const [methods, outcomes, stored] of [
    [['extend', 'confirm', 'cancel'], ['ok', 'ok', 'ConfirmedError'], 1],
    [['confirm', 'confirm', 'extend'], ['ok', 'ConfirmedError', 'ConfirmedError'], 1],
    [['extend', 'cancel', 'confirm'], ['ok', 'ok', 'CancelledError'], undefined],
  ]) {
    const key = db.key();
    const lease = await landlord().lease({ [key]: 1 });
    const settled = await Promise.allSettled(methods.map((method) => lease[method]()));
    assert.deepEqual(
      [settled.map(({ reason }) => reason?.name ?? 'ok'), await db.read(key)],
      [outcomes, stored],
    );
    if (stored) assert.equal(await db.expiryOf(key), 0);
  }
});

test('disposal cancels only a lease that is still open', async () => {
  const [open, confirmed] = db.keys(2);
  const leases = [
    await landlord().lease({ [open]: 1 }),
    await (await landlord().lease({ [confirmed]: 1 })).confirm(),
  ];
  for (const lease of [...leases, ...leases]) await lease[Symbol.asyncDispose]();
  assert.deepEqual([await db.read(open), await db.read(confirmed)], [undefined, 1]);
});

test('with wait, a lease gets a key that is given up, and fails on one that is not', async () => {
  const key = db.key();
  const first = await landlord().lease({ [key]: 1 });
  await assert.rejects(landlord().lease({ [key]: 2 }, { wait: 50 }), CollisionError);
  await Promise.all([landlord().lease({ [key]: 2 }, { wait: 5000 }), sleep(30).then(() => first.cancel())]);
  assert.equal(await db.read(key), 2);
});

serverTest('of two leases that both lose at first, wait lets exactly one win', async () => {
  const [a, b, delay] = [db.key(), db.key(), gate()];
  let inserts = 0;
  // Each lease's second insert waits until the other has taken that key.
  db.server.fault(({ op }) =>
    op === 'insert' && ++inserts <= 4 && inserts % 2 === 0 ? { delay } : undefined,
  );
  const contend = (docs) =>
    landlord()
      .lease(docs, { wait: 1000 })
      .then((lease) => lease.confirm());
  const both = Promise.allSettled([contend({ [a]: 1, [b]: 1 }), contend({ [b]: 2, [a]: 2 })]);
  while (inserts < 4) await sleep(1);
  delay.open();
  assert.deepEqual((await both).map(({ status }) => status).sort(), ['fulfilled', 'rejected']);
  assert.equal(await db.read(a), await db.read(b));
});

test('a signal stops a lease before, during the insert and while waiting, leaving nothing', async () => {
  const [key, taken, controller] = [db.key(), await db.seed(1), new AbortController()];
  const during = failure(landlord().lease({ [key]: 1 }, { signal: controller.signal }));
  controller.abort('stop');
  assert.equal(await during, 'stop');
  assert.equal(await failure(landlord().lease({ [key]: 1 }, { signal: controller.signal })), 'stop');
  await assert.rejects(
    landlord().lease({ [key]: 1, [taken]: 1 }, { wait: Infinity, signal: AbortSignal.timeout(50) }),
    { name: 'TimeoutError' },
  );
  assert.equal(await db.read(key), undefined);
});

for (const [confirmBy, steps] of [
  ['touch', ['insert', 'get', 'touch']],
  ['replace', ['insert', 'replace']],
]) {
  serverTest(`lease and confirm by ${confirmBy} take ${steps.length} round trips for 50 keys`, async () => {
    // No request of a step is answered until all 50 have arrived, so any sent one after another would hang.
    const gates = Object.fromEntries(steps.map((op) => [op, gate()]));
    db.server.fault(({ op }) => {
      if (db.requests()[op] === 50) gates[op].open();
      return { delay: gates[op] };
    });
    await (await landlord({ confirmBy }).lease(new Map(db.keys(50).map((key) => [key, 1])))).confirm();
    assert.deepEqual(db.requests(), Object.fromEntries(steps.map((op) => [op, 50])));
  });
}

serverTest('a durability level applies to insert, extend, confirm and remove', async (t) => {
  const sent = [];
  t.after(db.server.observe(({ request }) => sent.push(`${request.op} ${request.durabilityLevel}`)));
  const store = new CouchbaseStore({
    bucket: db.bucket,
    durabilityLevel: couchbase.DurabilityLevel.PersistToMajority,
  });
  await (await (await landlord({ store }).lease({ [db.key()]: 1 })).extend()).confirm();
  await (await landlord({ store }).lease({ [db.key()]: 1 })).cancel();
  assert.deepEqual(sent, ['insert 3', 'replace 3', 'replace 3', 'insert 3', 'remove 3']);
});

test('integer keys, __proto__ and no keys at all are fine', async (t) => {
  const { collection } = await ownServer(t);
  const owner = landlord({ store: collection });
  await (
    await owner.lease(
      new Map([
        [7, 'a'],
        ['__proto__', 'b'],
      ]),
    )
  ).confirm();
  assert.deepEqual(
    (await Driver.create(collection).get([7, '__proto__'])).map(({ value }) => value),
    ['a', 'b'],
  );
  assert.equal((await (await owner.lease({})).confirm()).isConfirmed, true);
});

const withErrorCode = (result) => (result.err ? { ...result, err: result.err.code } : result);

for (const [style, call] of [
  ['callback', async (store, method, ...args) => (await callbackArguments(store, method, ...args))[1]],
  ['Async', (store, method, ...args) => store[`${method}Async`](...args)],
]) {
  test(`CouchbaseStore answers the documented store calls (${style})`, async () => {
    const [store, free, taken, gone] = [
      new CouchbaseStore({ bucket: db.bucket }),
      db.key(),
      await db.seed(1),
      db.key(),
    ];
    const inserted = await call(
      store,
      'insert',
      new Map([
        [free, 1],
        [taken, 1],
      ]),
      { ttl: 60_000 },
    );
    assert.deepEqual([...inserted.values()].map(withErrorCode), [
      { success: true, isCollision: false, etag: await db.casOf(free) },
      { success: false, isCollision: true, err: 12 },
    ]);
    const touched = await call(store, 'touch', new Set([free, gone]), { ttl: 0 });
    assert.deepEqual([...touched.values()].map(withErrorCode), [
      { success: true, isMissing: false, etag: await db.casOf(free) },
      { success: false, isMissing: true, err: 13 },
    ]);
    assert.deepEqual(await call(store, 'remove', [free, gone]), { succeeded: [free, gone], failed: [] });
  });
}

test('a failed confirm, extend or cancel passes the lease to its callback', async () => {
  const lease = await (await landlord().lease({ [db.key()]: 1 })).cancel();
  for (const method of ['confirm', 'extend', 'cancel']) {
    const [error, second] = await callbackArguments(lease, method);
    assert.deepEqual([error.name, second === lease], ['CancelledError', true]);
  }
});
