// One call at a time, or rivals on other drivers. Calls that share a round trip are in atomic-shared.test.js.
const Driver = require('couchbase-steward');
const {
  assert,
  bothStyles,
  clockTest,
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
const add = (value = 0) => ({ action: 'upsert', value: value + 1 });
const remove = () => ({ action: 'remove' });
const quick = { timeout: SHORT };

for (const atomicLock of [false, true]) {
  const mode = atomicLock ? 'locking' : 'optimistic';
  const modal = (options) => driver({ atomicLock, ...options });

  bothStyles(`${mode}: creates, updates, leaves and removes, without options`, async (call) => {
    const key = db.key();
    assert.equal(await call(modal(), 'atomic', key, remove), undefined);
    await call(modal(), 'atomic', key, add);
    const result = await call(modal(), 'atomic', key, async (value) => add(value));
    assert.deepEqual([result.key, result.value, String(result.cas)], [key, 2, await db.casOf(key)]);
    assert.equal(await call(modal(), 'atomic', key, (value) => ({ action: 'noop', value: value * 10 })), 20);
    // Older servers change the CAS when they lock.
    if (atomicLock) assert.deepEqual([await db.read(key), await db.isLocked(key)], [2, false]);
    else assert.equal(await db.casOf(key), String(result.cas));
    assert.equal((await call(modal(), 'atomic', key, remove)).key, key);
    assert.equal(await db.read(key), undefined);
  });

  test(`${mode}: falsy values are stored, not taken for a removal`, async () => {
    const key = await db.seed(1);
    for (const value of [0, false, '', null]) {
      await modal().atomic(key, () => ({ action: 'upsert', value }));
      assert.equal(await db.read(key), value);
    }
  });

  test(`${mode}: a bad transform runs once, changes nothing and leaves no lock`, async () => {
    const key = await db.seed(1);
    const cas = await db.casOf(key);
    const own = Object.assign(new Error('mine'), { name: 'CasMismatchError' });
    for (const [transform, expected] of [
      [() => assert.fail(own), own],
      [() => Promise.reject(own), own],
      [() => ({ action: 'upsret', value: 2 }), /action must be one of/],
      [() => ({ value: 2 }), /action must be one of/],
      [() => ({ action: 'upsert' }), /value must be/],
      [() => {}, /result of transform/],
    ]) {
      let runs = 0;
      await assert.rejects(
        modal().atomic(key, () => (runs++, transform())),
        expected,
      );
      assert.deepEqual([runs, await db.read(key), await db.isLocked(key)], [1, 1, false]);
      if (!atomicLock) assert.equal(await db.casOf(key), cas);
    }
  });

  test(`${mode}: 100 concurrent increments over 10 drivers all land with the defaults`, async () => {
    const [key, drivers] = [db.key(), times(10, () => modal())];
    await Promise.all(times(100, (n) => drivers[n % 10].atomic(key, add)));
    assert.equal(await db.read(key), 100);
  });

  test(`${mode}: expiry is cleared unless saveOptions sets it or preserveExpiry keeps it`, async () => {
    const key = db.key();
    await modal().atomic(key, add, Object.freeze({ saveOptions: Object.freeze({ expiry: 600 }) }));
    const expiry = await db.expiryOf(key);
    assert.ok(expiry > 0);
    await modal().atomic(key, add, { preserveExpiry: true });
    await modal({ preserveExpiry: true }).atomic(key, add);
    assert.equal(await db.expiryOf(key), expiry);
    await modal({ preserveExpiry: true }).atomic(key, add, { saveOptions: { expiry: 9000 } });
    assert.ok((await db.expiryOf(key)) > expiry);
    await modal({ preserveExpiry: true }).atomic(key, add, { preserveExpiry: false });
    assert.equal(await db.expiryOf(key), 0);
  });

  test(`${mode}: waits out someone else's lock`, async () => {
    const key = await db.seed(1);
    const { cas } = await db.collection.getAndLock(key, 30);
    setTimeout(() => db.collection.replace(key, 10, { cas }), SHORT * 1.5);
    await modal().atomic(key, add, quick);
    assert.equal(await db.read(key), 11);
  });

  test(`${mode}: a lock that stays ends in ContentionError`, async () => {
    const key = await db.seed(1);
    await db.collection.getAndLock(key, 30);
    await assert.rejects(modal().atomic(key, add, { ...quick, atomicRetryTimes: 2 }), {
      name: 'ContentionError',
      attempts: 2,
    });
    await assert.rejects(modal().atomic(key, add, { ...quick, atomicTimeout: 50 }), {
      name: 'ContentionError',
      code: 12,
    });
  });

  for (const [op, seed, transform, after] of [
    ['insert', undefined, add, 1],
    ['replace', 1, add, 2],
    ['remove', 1, remove, undefined],
  ]) {
    for (const [effect, isApplied] of [
      [{ lose: 'request' }, false],
      [{ disconnect: 'before', times: 3 }, false],
      [{ reply: 'syncWriteAmbiguous' }, false],
      [{ lose: 'reply' }, true],
      [{ disconnect: 'after' }, true],
    ]) {
      const ambiguous = isApplied || op === 'insert';
      serverTest(
        `${mode}: ${JSON.stringify(effect)} on the ${op} ${ambiguous ? 'is reported' : 'is settled by resending'}`,
        async () => {
          const key = seed ? await db.seed(seed) : db.key();
          db.server.fault({ op, ...effect });
          let runs = 0;
          const call = modal().atomic(key, (value) => (runs++, transform(value)), quick);
          await (ambiguous ? assert.rejects(call, Driver.AmbiguousWriteError) : call);
          assert.deepEqual([runs, await db.read(key)], [1, ambiguous && !isApplied ? seed : after]);
        },
      );
    }
  }

  serverTest(`${mode}: a refused write rejects with the SDK's error and leaves no lock`, async () => {
    const key = await db.seed(1);
    db.server.fault({ op: 'replace', reply: 'denied' });
    db.server.fault({ op: 'unlock', reply: 'busy' });
    await assert.rejects(modal().atomic(key, add), { name: 'AuthenticationFailureError' });
    assert.equal(await db.isLocked(key), false);
  });
}

serverTest(
  'it locks only when asked, on the driver or the call, and removes without unlocking first',
  async () => {
    for (const [config, options, read] of [
      [{}, {}, 'get'],
      [{ atomicLock: true }, {}, 'getAndLock'],
      [{}, { atomicLock: true }, 'getAndLock'],
      [{ atomicLock: true }, { atomicLock: false }, 'get'],
    ]) {
      const key = await db.seed(1);
      db.server.resetStats();
      await driver(config).atomic(key, remove, options);
      assert.deepEqual(db.requests(), { [read]: 1, remove: 1 });
    }
  },
);

for (const [conflict, seed, interfere, seen] of [
  ['a change', 1, (key) => db.collection.upsert(key, 10), [1, 10]],
  ['a creation', undefined, (key) => db.collection.insert(key, 10), [undefined, 10]],
  ['a removal', 1, (key) => db.collection.remove(key), [1, undefined]],
]) {
  test(`${conflict} in between makes it start again from a fresh read`, async () => {
    const [key, values] = [seed ? await db.seed(seed) : db.key(), []];
    await driver().atomic(key, async (value) => {
      if (values.push(value) === 1) await interfere(key);
      return add(value);
    });
    assert.deepEqual([values, await db.read(key)], [seen, add(seen[1]).value]);
  });
}

serverTest('a crowd of locking drivers that start together all get through', async (t) => {
  const { collection } = await ownServer(t, { latency: 1 });
  await collection.upsert('crowded', 0);
  await Promise.all(times(50, () => Driver.create(collection, { atomicLock: true }).atomic('crowded', add)));
  assert.equal((await collection.get('crowded')).content, 50);
});

clockTest('a lock that ran out during the transform is a conflict', async () => {
  const [key, values] = [await db.seed(1), []];
  const slow = async (value) => {
    if (values.push(value) > 1) return add(value);
    db.server.advance(3000);
    await db.collection.upsert(key, 10);
    return add(value);
  };
  await driver().atomic(key, slow, { atomicLock: true, lockTime: 1 });
  assert.equal(await db.read(key), 11);
});

const alwaysBeaten = (key, runs) => async (value) => {
  await db.collection.upsert(key, runs.push(value));
  return { action: 'upsert', value: 'never' };
};

test('atomicRetryTimes makes exactly that many attempts, even past atomicTimeout', async () => {
  const [key, runs, waits] = [await db.seed(0), [], []];
  const options = {
    atomicRetryTimes: 4,
    atomicTimeout: 300,
    atomicRetryInterval: (n) => (waits.push(n), 120),
  };
  const error = await failure(driver(options).atomic(key, alwaysBeaten(key, runs)));
  assert.ok(error instanceof Driver.ContentionError);
  assert.deepEqual(
    [error.attempts, error.code, error.cause.name, runs.length, waits],
    [4, 12, 'CasMismatchError', 4, [1, 2, 3]],
  );
});

test('without it, attempts go on until atomicTimeout', async () => {
  const [key, runs] = [await db.seed(0), []];
  const error = await failure(driver().atomic(key, alwaysBeaten(key, runs), { atomicTimeout: 500 }));
  assert.deepEqual([error.name, error.attempts], ['ContentionError', runs.length]);
  assert.ok(runs.length > 1);
});

test('a signal cancels the wait between attempts', async () => {
  const [key, controller] = [await db.seed(0), new AbortController()];
  const atomicRetryInterval = () => (setImmediate(() => controller.abort('stop')), Infinity);
  const shared = driver();
  assert.equal(
    await failure(
      shared.atomic(key, alwaysBeaten(key, []), { atomicRetryInterval, signal: controller.signal }),
    ),
    'stop',
  );
  assert.equal(await failure(shared.atomic(key, assert.fail, { signal: controller.signal })), 'stop');
  assert.equal((await shared.atomic(key, add)).value, 2);
});

serverTest('neither a signal nor the deadline disowns a write that is on its way', async () => {
  const [key, delay, controller] = [await db.seed(1), gate(), new AbortController()];
  const { reached } = db.server.fault({ op: 'replace', delay });
  const call = driver().atomic(key, add, { signal: controller.signal, atomicTimeout: SHORT });
  await reached;
  controller.abort();
  setTimeout(delay.open, SHORT * 1.5);
  assert.equal((await call).value, 2);
});

serverTest('an insert that was applied and then removed is not applied again', async () => {
  const key = db.key();
  const { reached } = db.server.fault({ op: 'insert', lose: 'reply' });
  const call = failure(driver().atomic(key, add, quick));
  await reached;
  await db.collection.remove(key);
  assert.equal((await call).name, 'AmbiguousWriteError');
  assert.equal(await db.read(key), undefined);
});

serverTest('an insert is not resent onto a document that could be removed just ahead of it', async () => {
  db.server.fault({ op: 'insert', disconnect: 'after' });
  await assert.rejects(driver().atomic(db.key(), add), Driver.AmbiguousWriteError);
  assert.equal(db.requests().insert, 1);
});

serverTest('a write whose polling for durability failed is ambiguous, not refused', async () => {
  const key = await db.seed(1);
  const error = await failure(driver().atomic(key, add, { saveOptions: { replicate_to: 3 } }));
  assert.deepEqual(
    [error.name, error.cause.name, await db.read(key)],
    ['AmbiguousWriteError', 'DurabilityImpossibleError', 2],
  );
});

serverTest('resending ends at the deadline', async () => {
  db.server.fault({ op: 'replace', lose: 'request', times: Infinity });
  await assert.rejects(
    driver().atomic(await db.seed(1), add, { ...quick, atomicTimeout: SHORT * 2 }),
    Driver.AmbiguousWriteError,
  );
});
