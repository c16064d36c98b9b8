const fc = require('fast-check');
const Driver = require('couchbase-steward');
const { assert, bothStyles, serverTest, test, times, useCluster } = require('../helpers');

const db = useCluster();
const driver = () => Driver.create(db.bucket);

/** Calls helpers on one fresh key and gives their `value`. */
function onNewKey(call) {
  const key = db.key();
  return Object.assign(async (method, ...args) => (await call(driver(), method, key, ...args)).value, {
    key,
  });
}

bothStyles('maps', async (call) => {
  const map = onNewKey(call);
  await assert.rejects(map('mapAdd', 'a', 1), { code: 13 });
  await map('mapAdd', 'a', 0, { createMap: true });
  await map('mapAdd', '__proto__', { b: 1 });
  await assert.rejects(map('mapAdd', 'a', 2, { createMap: true }), { code: 72 });
  assert.deepEqual(
    [await map('mapGet', 'a'), await map('mapGet', '__proto__.b'), await map('mapSize')],
    [0, 1, 2],
  );
  await map('mapRemove', '__proto__');
  await assert.rejects(map('mapGet', '__proto__'), { code: 63 });
  await assert.rejects(map('mapRemove', ''), RangeError);
  await assert.rejects(map('mapAdd', 'c', undefined), TypeError);
  assert.deepEqual(await db.read(map.key), { a: 0 });
});

bothStyles('lists', async (call) => {
  const list = onNewKey(call);
  await assert.rejects(list('listSize'), { code: 13 });
  await list('listAppend', 'c', { createList: true });
  await list('listPush', ['d']);
  await list('listPrepend', 'b');
  await list('listShift', 'a');
  await list('listSet', 1, null);
  await list('listRemove', 2);
  assert.deepEqual(
    [await list('listGet', 0), await list('listGet', -1), await list('listSize')],
    ['a', ['d'], 3],
  );
  await assert.rejects(list('listGet', 3), { code: 63 });
  await assert.rejects(list('listRemove', '0].x['), TypeError);
  assert.deepEqual(await db.read(list.key), ['a', null, ['d']]);
});

bothStyles('sets', async (call) => {
  const set = onNewKey(call);
  for (const item of [1, '1', 'a']) await set('setAdd', item, { createSet: true });
  await assert.rejects(set('setAdd', 1), { code: 72 });
  const cas = await db.casOf(set.key);
  await set('setRemove', 1, { cas });
  await assert.rejects(set('setRemove', 'a', { cas }), { code: 12 });
  await set('setRemove', 'absent');
  assert.deepEqual(
    [await set('setExists', 1), await set('setExists', '1'), await set('setSize')],
    [false, true, 2],
  );
});

bothStyles('queues', async (call) => {
  const queue = onNewKey(call);
  await assert.rejects(queue('queuePop'), { code: 13 });
  for (const item of [0, { a: 1 }]) await queue('queuePush', item, { createQueue: true });
  assert.deepEqual(
    [await queue('queueSize'), await queue('queuePop'), await queue('queuePop')],
    [2, 0, { a: 1 }],
  );
  await assert.rejects(queue('queuePop'), { code: 63 });
});

test('racing calls create the document once, and 50 pops hand out no item twice', async () => {
  const [key, drivers] = [db.key(), times(5, driver)];
  await Promise.all(times(45, (n) => drivers[n % 5].queuePush(key, n, { createQueue: true })));
  const pops = await Promise.allSettled(times(50, (n) => drivers[n % 5].queuePop(key)));
  assert.deepEqual(
    pops.flatMap(({ value }) => value?.value ?? []).sort((a, b) => a - b),
    times(45, Number),
  );
  assert.deepEqual(
    pops.flatMap(({ reason }) => reason?.code ?? []),
    times(5, () => 63),
  );
});

test('setRemove loses no concurrent setAdd', async () => {
  const key = await db.seed(times(20, String));
  await Promise.all(
    times(20, (n) => Promise.all([driver().setRemove(key, String(n)), driver().setAdd(key, n)])),
  );
  assert.deepEqual(
    (await db.read(key)).sort((a, b) => a - b),
    times(20, Number),
  );
});

serverTest('a pop whose reply is lost takes no second item', async () => {
  const key = await db.seed([1, 2]);
  db.server.fault({ op: 'replace', disconnect: 'after' });
  await assert.rejects(driver().queuePop(key), Driver.AmbiguousWriteError);
  assert.deepEqual(await db.read(key), [1]);
});

test('a pop leaves the other items exactly as they were', async () => {
  const key = await db.seed('[12345678901234567891, 1.0, "last"]');
  await driver().queuePop(key);
  assert.equal(await db.read(key), '[12345678901234567891,1.0]');
  const property = fc.asyncProperty(
    fc.array(fc.jsonValue(), { minLength: 1 }),
    fc.nat(2),
    async (items, indent) => {
      const text = JSON.stringify(items, null, indent);
      const queue = await db.seed(text);
      const { value } = await driver().queuePop(queue);
      assert.deepEqual([...JSON.parse(await db.read(queue)), value], JSON.parse(text));
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 60 });
});

test('a document of another shape is refused and left alone', async () => {
  for (const [method, value] of [
    ['queuePop', { a: 1 }],
    ['queuePop', 'text'],
    ['listSize', 5],
    ['mapSize', 'text'],
  ]) {
    const key = await db.seed(value);
    await assert.rejects(driver()[method](key), { code: 64 });
    assert.deepEqual(await db.read(key), value);
  }
});
