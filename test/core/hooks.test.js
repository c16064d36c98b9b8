const { once } = require('node:events');
const Driver = require('couchbase-steward');
const { wrap } = require('couchbase-steward/couchnode');
const { assert, failure, gate, serverTest, SHORT, test, useCluster } = require('../helpers');

const db = useCluster();
const driver = (options) => Driver.create(db.collection, options);

function recorder() {
  const seen = [];
  const onRetry = ({ operation, key, attempt, wait, error }) =>
    seen.push([operation, key, attempt, wait >= 0, error.code]);
  return { seen, onRetry };
}

serverTest('onRetry hears of a driver’s waits and resends', async () => {
  const [{ seen, onRetry }, key] = [recorder(), db.key()];
  const observed = driver({ retryTemporaryErrors: true, tempRetryInterval: 1, onRetry });
  db.server.fault({ op: 'upsert', reply: 'busy', times: 2 });
  await observed.upsertMany({ [key]: 1 });
  db.server.fault({ op: 'replace', lose: 'request' });
  await observed.update(key, (n) => n + 1, { timeout: SHORT });
  await observed.update(key, async (n) => (n === 2 && (await db.collection.upsert(key, 5)), n));
  assert.deepEqual(seen, [
    ['upsert', key, 1, true, 11],
    ['upsert', key, 2, true, 11],
    ['replace', key, 1, true, 23],
    ['atomic', key, 1, true, 12],
  ]);
});

serverTest('onRetry hears of a landlord’s, once each, whatever its store', async () => {
  const retrying = driver({ retryTemporaryErrors: true, tempRetryInterval: 1 });
  for (const store of [retrying, new Driver.CouchbaseStore({ bucket: retrying })]) {
    const [{ seen, onRetry }, key] = [recorder(), db.key()];
    const landlord = new Driver.Landlord({ store, onRetry });
    for (const op of ['insert', 'replace']) db.server.fault({ op, reply: 'busy' });
    await (await landlord.lease({ [key]: 1 })).extend();
    await failure(landlord.lease({ [key]: 1 }, { wait: SHORT }));
    assert.deepEqual(seen.slice(0, 3), [
      ['insert', key, 1, true, 11],
      ['extend', key, 1, true, 11],
      ['lease', key, 1, true, 'ECOLLISION'],
    ]);
  }
});

serverTest('onResult hears of each key once, on every multi-key call', async () => {
  for (const call of [
    (keys, options) => driver().getMany(keys, options),
    (keys, options) => driver().get([...keys, ...keys], options),
    (keys, options) => driver().getMulti(keys, options),
    (keys, options) => driver().touchMany(keys, 60, options),
    (keys, options) => driver().replaceMany(new Map(keys.map((key) => [key, 2])), options),
    (keys, options) => wrap(db.collection).remove(keys, options),
  ]) {
    const [keys, seen] = [[await db.seed(1), ...db.keys(2)], []];
    db.server.fault({ key: keys[2], reply: 'busy' });
    const onResult = ({ key, result, error, done, total }) =>
      seen.push([key, result?.key, error?.code, done, total]);
    await call(keys, { concurrency: 1, onResult }).catch(() => {});
    assert.deepEqual(seen, [
      [keys[0], keys[0], undefined, 1, 3],
      [keys[1], undefined, undefined, 2, 3],
      [keys[2], undefined, 11, 3, 3],
    ]);
  }
});

serverTest('onResult tells what an aborted write had done', async () => {
  const [keys, delay, controller, written] = [db.keys(5), gate(), new AbortController(), []];
  db.server.fault({ delay, times: 2 });
  const options = { concurrency: 2, signal: controller.signal, onResult: ({ key }) => written.push(key) };
  const writing = failure(driver().upsertMany(new Map(keys.map((key) => [key, 1])), options));
  controller.abort();
  delay.open();
  await writing;
  assert.deepEqual(written.sort(), (await driver().get(keys)).map(({ key }) => key).sort());
  assert.equal(written.length, 2);
});

test('a hook that throws or rejects changes nothing, and is reported', async () => {
  const own = new Error('mine');
  for (const hook of [() => assert.fail(own), () => Promise.reject(own)]) {
    const key = await db.seed(1);
    for (const call of [
      () => driver().get([key], { onResult: hook }),
      () =>
        driver({ onRetry: hook }).update(
          key,
          async (n) => (n === 1 && (await db.collection.upsert(key, 2)), n),
        ),
    ]) {
      const [[{ code, cause }]] = await Promise.all([once(process, 'warning'), call()]);
      assert.deepEqual([code, cause], ['STEWARD_HOOK_FAILED', own]);
    }
  }
  assert.throws(() => driver({ onRetry: 1 }), /onRetry must be/);
  await assert.rejects(driver().get([], { onResult: 1 }), /onResult must be/);
});
