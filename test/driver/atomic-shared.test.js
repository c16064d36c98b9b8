const { AsyncLocalStorage, createHook } = require('node:async_hooks');
const Driver = require('couchbase-steward');
const {
  assert,
  failure,
  gate,
  runNode,
  serverTest,
  SHORT,
  sleep,
  test,
  times,
  useCluster,
} = require('../helpers');

const db = useCluster();
const push =
  (item) =>
  (list = []) => ({ action: 'upsert', value: [...list, item] });
const peek = (value) => ({ action: 'noop', value });
const remove = () => ({ action: 'remove' });
const hang = () => new Promise(() => {});

for (const atomicLock of [false, true]) {
  const mode = atomicLock ? 'locking' : 'optimistic';
  const read = atomicLock ? 'getAndLock' : 'get';

  /** Makes one call for each transform, or [transform, options], in the same tick; gives results and errors alike. */
  function together(key, calls, config) {
    const driver = Driver.create(db.collection, { atomicLock, ...config });
    return Promise.all(calls.map((call) => driver.atomic(key, ...[call].flat()).catch((error) => error)));
  }

  serverTest(`${mode}: 100 calls, sync and async, take two requests and apply in order`, async () => {
    const key = await db.seed([]);
    db.server.resetStats();
    await together(
      key,
      times(100, (n) => (n % 10 ? push(n) : (list) => sleep(2).then(() => push(n)(list)))),
    );
    assert.deepEqual(db.requests(), { [read]: 1, replace: 1 });
    assert.deepEqual(await db.read(key), times(100, Number));
  });

  test(`${mode}: each transform sees what the store would have given back`, async () => {
    const value = { when: new Date(0), gone: undefined, nan: NaN };
    const [, seen] = await together(db.key(), [() => ({ action: 'upsert', value }), peek]);
    assert.deepEqual(seen, { when: '1970-01-01T00:00:00.000Z', nan: null });

    const transcoder = {
      encode: (n) => [Buffer.from(String(Math.floor(n))), 9],
      decode: (bytes, flags) => (assert.equal(flags, 9), Number(bytes)),
    };
    const [key, half] = [db.key(), [(n = 0) => ({ action: 'upsert', value: n + 1.5 }), { transcoder }]];
    await together(key, [half, half, half]);
    assert.equal((await db.collection.get(key, { transcoder })).content, 3);
  });

  test(`${mode}: the mutations of a failed or noop transform, or of a stored value, reach nobody`, async () => {
    for (const [fresh, spoil] of [
      [() => ({ n: 1 }), (value) => (value.n = 666)],
      [() => Buffer.from('ok'), (value) => value.fill(0)],
    ]) {
      const [key, mine] = [db.key(), fresh()];
      const results = await together(key, [
        () => ({ action: 'upsert', value: mine }),
        (value) => (spoil(value), spoil(mine), { action: 'noop' }),
        (value) => (spoil(value), assert.fail('thrown')),
        peek,
      ]);
      assert.deepEqual([results[2].message, results[3], await db.read(key)], ['thrown', fresh(), fresh()]);
    }
  });

  serverTest(`${mode}: nobody is answered before the write that they depend on`, async () => {
    const [key, delay, answered] = [await db.seed([]), gate(), []];
    const { reached } = db.server.fault({ op: 'replace', delay });
    const driver = Driver.create(db.collection, { atomicLock });
    const calls = [peek, push(1), peek, () => assert.fail()].map((transform, n) =>
      driver
        .atomic(key, transform)
        .catch(() => {})
        .then(() => answered.push(n)),
    );
    await reached;
    await db.read(key);
    assert.deepEqual(answered, [0]);
    delay.open();
    await Promise.all(calls);
    assert.deepEqual(answered, [0, 1, 2, 3]);
  });

  serverTest(`${mode}: when the write fails, those who saw its value run again`, async () => {
    const key = await db.seed([]);
    db.server.fault({ op: 'replace', reply: 'busy' });
    const [writer, reader, picky] = await together(key, [
      push(1),
      peek,
      (list) => (assert.equal(list.length, 0), peek('fine')),
    ]);
    assert.deepEqual([writer.code, reader, picky], [11, [], 'fine']);
  });

  serverTest(`${mode}: a lost reply is ambiguous for every writer, and applied once`, async () => {
    const key = await db.seed([]);
    db.server.fault({ op: 'replace', disconnect: 'after' });
    const [a, b, reader] = await together(key, [push(1), push(2), peek]);
    assert.deepEqual([a.name, b.name, reader], ['AmbiguousWriteError', 'AmbiguousWriteError', [1, 2]]);
  });

  test(`${mode}: only the last writer gets the live CAS, and the others a stale one`, async () => {
    for (const key of [db.key(), await db.seed([])]) {
      const [first, last] = await together(key, [push(1), push(2), peek]);
      assert.equal(String(last.cas), await db.casOf(key));
      await assert.rejects(db.collection.replace(key, 'lost', { cas: first.cas }), {
        name: 'CasMismatchError',
      });
      assert.deepEqual([first.value, last.value], [[1], [1, 2]]);
    }
  });

  test(`${mode}: removes in the middle act as they would one by one`, async () => {
    for (const key of [db.key(), await db.seed([], { expiry: 600 })]) {
      let runs = 0;
      const counted = () => (runs++, remove());
      const results = await together(key, [push(1), counted, remove, peek, push(2)], {
        preserveExpiry: true,
      });
      assert.deepEqual([runs, results[1].key, results[2], results[3]], [1, key, undefined, undefined]);
      assert.deepEqual([await db.read(key), await db.expiryOf(key)], [[2], 0]);
    }
  });

  serverTest(`${mode}: only neighbours with equal write options are merged`, async () => {
    const key = await db.seed([]);
    const expiring = (n) => [push(n), { saveOptions: { expiry: 600 } }];
    await together(key, [expiring(1), expiring(2), push(3), expiring(4)]);
    assert.equal(db.requests().replace, 3);
    assert.deepEqual(await db.read(key), [1, 2, 3, 4]);
    assert.ok((await db.expiryOf(key)) > 0);
  });

  test(`${mode}: an unencodable or oversized value fails only its own call`, async () => {
    const key = db.key();
    const results = await together(key, [push(1), push(2n), push('x'.repeat(21 * 1024 * 1024)), push(4)]);
    assert.deepEqual([results[1].name, results[2].code, await db.read(key)], ['TypeError', 4, [1, 4]]);
  });

  test(`${mode}: transforms that never settle fail only their own calls`, async () => {
    const key = await db.seed([]);
    const slow = (list) => sleep(20).then(() => push(3)(list));
    const results = await together(key, [push(1), hang, push(2), hang, slow], { atomicTimeout: SHORT });
    assert.deepEqual(
      results.map(({ name }) => name),
      [undefined, 'ContentionError', undefined, 'ContentionError', undefined],
    );
    assert.match(results[1].message, /transform did not settle/);
    await together(key, [[hang, { atomicTimeout: 50, atomicRetryTimes: 3 }]]);
    assert.deepEqual([await db.isLocked(key), await db.read(key)], [false, [1, 2, 3]]);
  });

  test(`${mode}: a transform may wait for an earlier call on its key`, async () => {
    const [key, driver] = [await db.seed([]), Driver.create(db.collection, { atomicLock })];
    let runs = 0;
    const first = driver.atomic(key, push(1));
    await driver.atomic(key, async (list) => (runs++, await first, push(2)(list)));
    assert.deepEqual([runs, await db.read(key)], [1, [1, 2]]);
  });

  test(`${mode}: a call that is aborted or runs out of time in the queue leaves it`, async () => {
    const [key, slow] = [await db.seed([]), (list) => sleep(SHORT).then(() => push(1)(list))];
    const results = await together(key, [
      slow,
      [push(2), { signal: AbortSignal.timeout(20) }],
      [push(3), { atomicTimeout: 20 }],
      push(4),
    ]);
    assert.deepEqual(
      [results[1].name, results[2].name, await db.read(key)],
      ['TimeoutError', 'ContentionError', [1, 4]],
    );
  });
}

test('a limit that only the server knows also fails only the oversized call', async (t) => {
  const [key, driver, replace] = [await db.seed([]), Driver.create(db.collection), db.collection.replace];
  const huge = Buffer.alloc(21 * 1024 * 1024);
  t.mock.method(db.collection, 'replace', function (id, value, options) {
    const marked = options.transcoder.encode(value)[0].includes('big');
    return marked
      ? replace.call(this, id, huge, { timeout: 20_000 })
      : replace.call(this, id, value, options);
  });
  const results = await Promise.allSettled([1, 'big', 3].map((item) => driver.atomic(key, push(item))));
  assert.deepEqual([results[1].reason.code, await db.read(key)], [4, [1, 3]]);
});

test('a call made during the read is not answered from that older read', async (t) => {
  const [key, driver, get] = [await db.seed('old'), Driver.create(db.collection), db.collection.get];
  const [arrived, proceed] = [gate(), gate()];
  const heldReply = async (...args) => {
    const result = await get.apply(db.collection, args);
    arrived.open();
    await proceed;
    return result;
  };
  t.mock.method(db.collection, 'get', heldReply, { times: 1 });
  const early = driver.atomic(key, peek);
  await arrived;
  await db.collection.upsert(key, 'new');
  const late = driver.atomic(key, peek);
  proceed.open();
  assert.deepEqual([await early, await late], ['old', 'new']);
});

test('slow transforms get through beside a steady rival', async () => {
  const [key, driver] = [await db.seed([]), Driver.create(db.collection)];
  const rival = setInterval(() => Driver.create(db.collection).atomic(key, push('rival')), 100);
  await Promise.all(
    times(30, (n) => driver.atomic(key, (list) => sleep(10).then(() => push(n)(list)))),
  ).finally(() => clearInterval(rival));
  assert.deepEqual(
    (await db.read(key)).filter((item) => item !== 'rival'),
    times(30, Number),
  );
});

test('each transform runs in its own caller’s async context', async () => {
  const [key, driver, storage] = [db.key(), Driver.create(db.collection), new AsyncLocalStorage()];
  await Promise.all(
    times(3, (n) => storage.run(n, () => driver.atomic(key, (list) => push(storage.getStore())(list)))),
  );
  assert.deepEqual(await db.read(key), [0, 1, 2]);
});

test('a lone call waits for no timer', async () => {
  // The library keeps the real timers when a test fakes them, so this watches the timers that the call starts.
  const [inCall, started, fired] = [new AsyncLocalStorage(), new Map(), []];
  const hook = createHook({
    init: (id, type) => inCall.getStore() && type === 'Timeout' && started.set(id, new Error().stack),
    before: (id) => started.has(id) && fired.push(started.get(id)),
  }).enable();
  const call = inCall.run(true, () => Driver.create(db.collection).atomic(db.key(), push(1)));
  const { value } = await call.finally(() => hook.disable());
  assert.deepEqual([value, fired], [[1], []]);
});

serverTest('a failed read fails the calls that waited for it, and the key stays usable', async () => {
  const [key, driver] = [db.key(), Driver.create(db.collection)];
  db.server.fault({ op: 'get', reply: 'internal' });
  const errors = await Promise.all(times(2, (n) => failure(driver.atomic(key, push(n)))));
  assert.deepEqual(
    errors.map(({ name }) => name),
    times(2, () => 'InternalServerFailureError'),
  );
  assert.deepEqual((await driver.atomic(key, push(2))).value, [2]);
});

test('an idle key holds no memory', async () => {
  const script = async () => {
    const server = await require('couchbase-steward/testing').startServer();
    const { cluster, collection } = await require('./test/helpers/connect').connect(server);
    const driver = require('couchbase-steward').create(collection);
    const heapAfter = async (from) => {
      for (let batch = from; batch < from + 50; batch++) {
        const keys = Array.from({ length: 200 }, (_, n) =>
          Buffer.from(`${batch}:${n}`.padEnd(240)).toString(),
        );
        await Promise.all(keys.map((key) => driver.atomic(key, () => ({ action: 'noop' }))));
      }
      for (let pass = 0; pass < 3; pass++) await new Promise((done) => setTimeout(done, 10, globalThis.gc()));
      return process.memoryUsage().heapUsed;
    };
    console.log(Math.round((-(await heapAfter(0)) + (await heapAfter(50))) / 10_000));
    await cluster.close();
    await server.stop();
  };
  const { stdout } = await runNode(['--expose-gc', '-e', `(${script})()`]);
  assert.ok(parseInt(stdout) < 100, `${stdout} bytes for each key of 240`);
});

serverTest(
  'a round’s requests, hooks and waits run in the context of a call that is still open',
  async () => {
    const [context, key, open, seen] = [new AsyncLocalStorage(), await db.seed(0), new Set(), []];
    const note = (what) => void seen.push([what, open.has(context.getStore())]);
    const collection = Object.create(db.collection);
    for (const method of ['get', 'replace'])
      collection[method] = (...args) => (note(method), db.collection[method](...args));
    const driver = Driver.create(collection, { onRetry: () => note('onRetry') });
    db.server.fault({ key, delay: 10, times: Infinity });
    const request = async (n) => {
      const atomicRetryInterval = () => (seen.push(['interval', context.getStore() === n]), 1);
      let runs = 0;
      const transform = async (value) => {
        if (n % 10 === 5 && runs++ === 0) await db.collection.upsert(key, value);
        return { action: n % 2 ? 'upsert' : 'noop', value: value + 1 };
      };
      open.add(n);
      await driver.atomic(key, transform, { atomicRetryInterval });
      open.delete(n);
    };
    await Promise.all(times(40, (n) => sleep(n * 5).then(() => context.run(n, request, n))));
    assert.deepEqual([...new Set(seen.map(String))].sort(), [
      'get,true',
      'interval,true',
      'onRetry,true',
      'replace,true',
    ]);
  },
);
