const { getEventListeners } = require('node:events');
const fc = require('fast-check');
const Driver = require('couchbase-steward');
const {
  assert,
  bothStyles,
  callbackArguments,
  failure,
  gate,
  ownServer,
  serverTest,
  SHORT,
  test,
  times,
  useCluster,
} = require('../helpers');

const db = useCluster();
const driver = (options) => Driver.create(db.collection, options);
const valuesOf = (results) => results.map(({ value }) => value);

bothStyles('get(keys) gives hits in input order, falsy values and repeats included', async (call) => {
  const keys = await Promise.all([0, false, '', null].map((value) => db.seed(value)));
  const asked = Object.freeze([keys[3], db.key(), ...keys, null]);
  assert.deepEqual(valuesOf(await call(driver(), 'get', asked)), [null, 0, false, '', null]);
  assert.deepEqual(await call(driver(), 'get', []), []);
});

test('any list of keys splits into hits and misses by place', async () => {
  const [present, absent] = [await Promise.all(times(5, (n) => db.seed(n))), db.keys(5)];
  const lists = fc.array(fc.constantFrom(...present, ...absent));
  const property = fc.asyncProperty(lists, fc.integer({ min: 1, max: 4 }), async (keys, concurrency) => {
    const [error, results, misses] = await callbackArguments(driver(), 'get', keys, { concurrency });
    assert.equal(error, null);
    assert.deepEqual(
      results.map(({ key }) => key),
      keys.filter((key) => present.includes(key)),
    );
    assert.deepEqual(
      misses,
      keys.filter((key) => absent.includes(key)),
    );
  });
  await fc.assert(property, { seed: 1, numRuns: 50 });
});

test('misses is a fresh array that missing: false leaves out, and the call wins', async () => {
  const keys = db.keys(1);
  const misses = async (config, options) =>
    (await callbackArguments(driver(config), 'get', keys, options)).slice(2);
  const [own] = await misses();
  own.push('mine');
  assert.equal(keys.length, 1);
  assert.deepEqual(await misses({ missing: false }), []);
  assert.deepEqual(await misses({}, { missing: false }), []);
  assert.deepEqual(await misses({ missing: false }, { missing: true }), [keys]);
});

bothStyles('remove(keys) gives what it removed', async (call) => {
  const [a, b] = [await db.seed(1), await db.seed(2)];
  assert.deepEqual(
    (await call(driver(), 'remove', [b, db.key(), a])).map(({ key }) => key),
    [b, a],
  );
  assert.deepEqual([await db.read(a), await db.read(b)], [undefined, undefined]);
});

for (const op of ['get', 'remove']) {
  serverTest(`when one key of ${op}(keys) fails, the MultiError and the callback keep the rest`, async () => {
    const [bad, gone] = ['__proto__', db.key()];
    db.server.fault({ op, key: bad, reply: 'busy', times: 2 });
    const error = await failure(driver()[op]([await db.seed('secret'), bad, gone]));
    assert.ok(error instanceof Driver.MultiError && error instanceof Driver.StewardError);
    assert.deepEqual(
      [error.code, Object.keys(error.errors), error.results.length, error.misses],
      ['EMULTI', [bad], 1, [gone]],
    );
    assert.equal(error.errors[bad].code, 11);
    assert.doesNotMatch(require('node:util').inspect(error, { depth: 9 }), /secret/);
    const [second, results, misses] = await callbackArguments(driver(), op, [await db.seed(1), bad, gone]);
    assert.deepEqual([second.code, results.length, misses], ['EMULTI', 1, [gone]]);
  });
}

bothStyles('the Many family sorts each key into results, misses or errors', async (call) => {
  const [a, b, gone] = db.keys(3);
  const summary = async (...args) => {
    const { results, misses, errors } = await call(driver(), ...args);
    return [[...results.keys()], misses, [...errors].map(([key, { code }]) => [key, code])];
  };
  assert.deepEqual(await summary('insertMany', { [a]: 1 }), [[a], [], []]);
  assert.deepEqual(
    await summary(
      'insertMany',
      new Map([
        [a, 2],
        [b, 2],
      ]),
    ),
    [[b], [], [[a, 12]]],
  );
  assert.deepEqual(await summary('replaceMany', { [a]: 3, [gone]: 3 }), [[a], [gone], []]);
  const cas = { [a]: await db.casOf(a), [b]: '12345', [gone]: 12345n };
  assert.deepEqual(await summary('upsertMany', { [a]: 4, [b]: 4, [gone]: 4 }, { cas }), [
    [a],
    [gone],
    [[b, 12]],
  ]);
  assert.deepEqual(await summary('touchMany', [a, gone], 600), [[a], [gone], []]);
  assert.ok((await db.expiryOf(a)) > 0);
  assert.deepEqual(
    valuesOf([...(await call(driver(), 'getMany', [b, gone, a, b])).results.values()]),
    [2, 4],
  );
  assert.deepEqual(await summary('removeMany', [a, b, gone], { cas: new Map([[a, cas[a]]]) }), [
    [b],
    [gone],
    [[a, 12]],
  ]);
});

serverTest('a repeated key is fetched once', async () => {
  const key = await db.seed(1);
  assert.equal((await driver().get([key, key, key])).length, 3);
  assert.equal(db.requests().get, 1);
});

test('concurrency caps the requests in flight, and the call wins', async (t) => {
  const { server, collection } = await ownServer(t, { latency: 30 });
  for (const [options, most] of [
    [{}, 4],
    [{ concurrency: 7 }, 7],
  ]) {
    server.resetStats();
    await Driver.create(collection, { concurrency: 4 }).get(times(20, String), options);
    assert.equal(server.stats.maxInFlight, most);
  }
});

serverTest('when the server stops answering, only one window is sent', async () => {
  let answered = 0;
  db.server.fault(() => (answered++ < 25 ? undefined : { lose: 'request' }));
  const { misses, errors } = await driver().getMany(db.keys(1000), { concurrency: 10, timeout: SHORT });
  assert.deepEqual([misses.length, errors.size, db.requests().get], [25, 975, 35]);
  assert.ok([...errors.values()].every(({ code }) => code === 23));
});

for (const concurrency of [1, 3]) {
  serverTest(`scattered lost requests fail only their own keys at concurrency ${concurrency}`, async () => {
    const keys = db.keys(30);
    for (const key of [keys[0], keys[5]]) db.server.fault({ key, lose: 'request' });
    const { errors } = await driver().getMany(keys, { concurrency, timeout: SHORT });
    assert.deepEqual([...errors.keys()], [keys[0], keys[5]]);
  });
}

serverTest('an abort stops a read at once, and a write once those in flight have landed', async () => {
  const keys = db.keys(10);
  await assert.rejects(driver().get(keys, { signal: AbortSignal.abort() }), { name: 'AbortError' });
  assert.deepEqual(db.requests(), {});

  const [delay, controller] = [gate(), new AbortController()];
  const options = { concurrency: 1, signal: controller.signal };
  const held = ['get', 'upsert'].map((op) => db.server.fault({ op, delay }).reached);
  const read = failure(driver().getMany(keys, options));
  const write = failure(driver().upsertMany(new Map(keys.map((key) => [key, 1])), options));
  await Promise.all(held);
  controller.abort('enough');
  assert.equal(await read, 'enough');
  assert.equal(await Promise.race([write, db.read(keys[0])]), undefined);
  delay.open();
  assert.equal(await write, 'enough');
  assert.deepEqual([await db.read(keys[0]), await db.read(keys[1])], [1, undefined]);
});

test('many calls on one signal add one listener, and leave none', async () => {
  const { signal } = new AbortController();
  const calls = times(30, () => driver().get(db.keys(2), { signal }));
  assert.equal(getEventListeners(signal, 'abort').length, 1);
  await Promise.all(calls);
  assert.equal(getEventListeners(signal, 'abort').length, 0);
});
