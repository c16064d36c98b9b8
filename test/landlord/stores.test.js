const { Landlord } = require('couchbase-steward');
const { assert, bothStyles, failure, sleep, test } = require('../helpers');

/** A third-party store that records its calls. `answers` replaces what a method gives. */
function recordingStore(style, answers) {
  const calls = [];
  const each = (keys, result) => new Map([...keys].map((key) => [key, result]));
  const methods = {
    insert: (docs) => each(docs.keys(), { success: true, isCollision: false, etag: 'inserted' }),
    touch: (keys) => each(keys, { success: true, isMissing: false, etag: 'touched' }),
    remove: (keys) => ({ succeeded: keys, failed: [] }),
    ...answers,
  };
  const store = { calls };
  for (const [name, method] of Object.entries(methods)) {
    async function run(...args) {
      this.calls.push([name, ...args]);
      return method(...args);
    }
    if (style !== 'callback') store[`${name}Async`] = run;
    if (style === 'Async') continue;
    store[name] = function (...args) {
      const callback = args.pop();
      run.apply(this, args).then((result) => callback(null, result), callback);
    };
  }
  return store;
}

const results = (byKey) => () => new Map(Object.entries(byKey));
const [OK, TAKEN, BOOM] = [{ success: true }, { success: false, isCollision: true }, new Error('boom')];

for (const style of ['callback', 'Async', 'both']) {
  test(`a store with ${style} methods gets exactly the documented calls`, async () => {
    const store = Object.freeze(recordingStore(style));
    const landlord = new Landlord({ store });
    const lease = await landlord.lease({ a: { n: 1 } });
    assert.equal(lease.documents.get('a').etag, 'inserted');
    await (await lease.extend(7000.5)).confirm();
    assert.equal(lease.documents.get('a').etag, 'touched');
    await (await landlord.lease({ b: 2 }, { ttl: 0 })).cancel();
    assert.deepEqual(store.calls, [
      ['insert', new Map([['a', { n: 1 }]]), { ttl: 5000 }],
      ['touch', ['a'], { ttl: 7001 }],
      ['touch', ['a'], { ttl: 0 }],
      ['insert', new Map([['b', 2]]), { ttl: 0 }],
      ['remove', ['b']],
    ]);
  });
}

test('a callback store gains the Async forms', async () => {
  const { store } = new Landlord({ store: recordingStore('callback') });
  assert.deepEqual(await store.removeAsync(['a']), { succeeded: ['a'], failed: [] });
});

bothStyles('when the whole insert fails or gives nothing, no key is removed', async (call) => {
  for (const insert of [() => assert.fail(BOOM), () => {}, results({})]) {
    const store = recordingStore('callback', { insert });
    await assert.rejects(call(new Landlord({ store }), 'lease', { a: 1 }), { name: 'StoreError' });
    assert.equal(store.calls.length, 1);
  }
  const throwing = { ...recordingStore('callback'), insert: () => assert.fail(BOOM) };
  await assert.rejects(call(new Landlord({ store: throwing }), 'lease', { a: 1 }), { internal: BOOM });
});

bothStyles('a collision beside another failure is a StoreError', async (call) => {
  const store = recordingStore('callback', {
    insert: results({ a: TAKEN, b: { success: false, err: BOOM }, c: OK }),
  });
  await assert.rejects(call(new Landlord({ store }), 'lease', { a: 1, b: 1, c: 1 }), {
    name: 'StoreError',
    internal: BOOM,
  });
  assert.deepEqual(store.calls[1], ['remove', ['c']]);
});

test('a key that the touch finds missing is not removed, since it may be another owner’s by now', async () => {
  const store = recordingStore('Async', {
    touch: results({ a: OK, b: { success: false, isMissing: true } }),
  });
  await assert.rejects((await new Landlord({ store }).lease({ a: 1, b: 1 })).confirm(), {
    name: 'ExpiredError',
  });
  assert.deepEqual(store.calls.at(-1), ['remove', ['a']]);
});

test('a rollback that fails in any way names its orphans', async () => {
  for (const remove of [() => assert.fail(BOOM), (keys) => ({ succeeded: [], failed: keys })]) {
    const store = recordingStore('callback', { touch: () => {}, remove });
    const error = await failure((await new Landlord({ store }).lease({ a: 1 })).confirm());
    assert.deepEqual([error.name, error.orphans], ['StoreError', ['a']]);
  }
});

test('once its clock has run out, a lease neither touches nor removes', async () => {
  const store = recordingStore('Async');
  const landlord = new Landlord({ store, ttl: 5 });
  const [late, lateToo] = [await landlord.lease({ a: 1 }), await landlord.lease({ b: 1 })];
  await sleep(20);
  await assert.rejects(late.confirm(), { name: 'ExpiredError', orphans: [] });
  await lateToo.cancel();
  assert.equal(store.calls.length, 2);
});

test('withLease renews through touch', async () => {
  const store = recordingStore('callback');
  await new Landlord({ store, ttl: 600 }).withLease({ a: 1 }, () => sleep(700));
  assert.deepEqual(
    [store.calls[1], store.calls.at(-1)],
    [
      ['touch', ['a'], { ttl: 600 }],
      ['touch', ['a'], { ttl: 0 }],
    ],
  );
});

test('a store with the ownership extension learns the newest version of each key', async () => {
  const seen = [];
  const note = (claims) => seen.push([...claims].map(([key, { etag, value }]) => [key, etag, value]));
  const ownership = {
    touch: async (claims) => (note(claims), new Map([['a', { success: true, etag: 'v2' }]])),
    remove: async (claims) => (note(claims), { succeeded: ['a'], failed: [] }),
  };
  const store = { ...recordingStore('Async'), ownership };
  await (await (await new Landlord({ store }).lease({ a: 1 })).extend()).cancel();
  assert.deepEqual([seen, store.calls.length], [[[['a', 'inserted', 1]], [['a', 'v2', 1]]], 1]);
});

test('a remove that answers with no summary has succeeded', async () => {
  for (const summary of [undefined, null, true]) {
    const lease = await new Landlord({ store: recordingStore('callback', { remove: () => summary }) }).lease({
      a: 1,
    });
    assert.equal((await lease.cancel()).isCancelled, true);
  }
});

test('an Async method that is assigned after the landlord was built is used', async () => {
  const store = recordingStore('callback');
  const [landlord, removed] = [new Landlord({ store }), []];
  store.removeAsync = async (keys) => void removed.push(...keys);
  await (await landlord.lease({ a: 1 })).cancel();
  assert.deepEqual([removed, store.calls.length], [['a'], 1]);
});

test('a touch that fails without an error means that the lease has expired, as it did in landlord', async () => {
  const store = recordingStore('async', {
    touch: (keys) => new Map(keys.map((key) => [key, { success: false }])),
  });
  const lease = await new Landlord({ store }).lease({ a: 1 });
  await assert.rejects(lease.confirm(), { name: 'ExpiredError', keys: ['a'], orphans: [] });
  assert.deepEqual(store.calls.at(-1), ['remove', ['a']]);
});
