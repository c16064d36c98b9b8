const { once } = require('node:events');
const { Landlord } = require('couchbase-steward');
const {
  assert,
  bothStyles,
  connect,
  couchbase,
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
const landlord = (options) => new Landlord({ store: db.collection, ...options });

bothStyles('it gives the work’s result, and releases on return and on a throw', async (call) => {
  const [key, own] = [db.key(), new Error('mine')];
  assert.match(
    await call(landlord(), 'withLock', key, async () => (await db.read(key)).token),
    /^[\w-]{36}$/,
  );
  assert.equal(await failure(call(landlord(), 'withLock', key, () => assert.fail(own))), own);
  assert.equal(await db.read(key), undefined);
});

test('a held key is a collision, and leaves the other keys free', async () => {
  const [a, b] = db.keys(2);
  await landlord({ transcoder: new couchbase.RawBinaryTranscoder() }).withLock(b, async () => {
    await assert.rejects(landlord().withLock(new Set([a, b]), assert.fail), {
      code: 'ECOLLISION',
      keys: [b],
    });
    assert.equal(await db.read(a), undefined);
  });
});

test('holders never overlap, and fencing tokens grow', async () => {
  const [key, fences] = [db.key(), []];
  let holders = 0;
  const work = async ({ fence }) => {
    assert.equal(++holders, 1);
    fences.push(fence);
    await sleep(2);
    holders--;
  };
  await Promise.all(
    times(20, (n) => landlord().withLock(n % 2 ? key : [key, db.key()], work, { wait: 30_000 })),
  );
  assert.deepEqual([fences.length, fences.every((fence, n) => fence > (fences[n - 1] ?? 0n))], [20, true]);
});

test('bad input is refused', async () => {
  for (const [args, message] of [
    [[db.key(), assert.fail, { ttl: 0 }], /^ttl must be above 0/],
    [[[], assert.fail], /^keys must be/],
    [[undefined, assert.fail], /^key must be/],
    [[db.key(), 'work'], /^work must be/],
  ]) {
    await assert.rejects(landlord().withLock(...args), { message });
  }
});

for (const op of ['insert', 'replace', 'remove']) {
  for (const effect of [{ lose: 'reply' }, { lose: 'request' }, { disconnect: 'after' }]) {
    serverTest(`${JSON.stringify(effect)} on the ${op} costs nothing`, async () => {
      const [key, fault] = [db.key(), db.server.fault({ op, ...effect })];
      const work = async ({ signal, fence }) => {
        assert.equal(String(fence), await db.casOf(key));
        if (op === 'replace') await fault.reached.then(() => sleep(1500));
        return signal.aborted;
      };
      const timeout = op === 'replace' ? undefined : SHORT;
      assert.equal(await landlord({ timeout }).withLock(key, work, { ttl: 2000 }), false);
      assert.deepEqual([fault.hits, await db.read(key)], [1, undefined]);
    });
  }
}

serverTest('a lost insert on a held key is a collision', async () => {
  const key = await db.seed({ token: 'theirs' });
  db.server.fault({ op: 'insert', lose: 'reply' });
  await assert.rejects(landlord({ timeout: SHORT }).withLock(key, assert.fail), { name: 'CollisionError' });
  assert.deepEqual(await db.read(key), { token: 'theirs' });
});

test('a lost lock fails the call, whether a renewal or the release finds out', async () => {
  for (const rest of [(signal) => once(signal, 'abort'), () => {}]) {
    const key = db.key();
    const work = ({ signal }) => db.collection.upsert(key, 'theirs').then(() => rest(signal));
    await assert.rejects(landlord().withLock(key, work, { ttl: 1000 }), { code: 'EEXPIRED', keys: [key] });
    assert.equal(await db.read(key), 'theirs');
  }
});

serverTest('a release that fails gives the result and a warning', async () => {
  const [key, warned] = [db.key(), once(process, 'warning')];
  db.server.fault({ op: 'remove', reply: 'denied' });
  assert.deepEqual([await landlord().withLock(key, () => 1), (await warned)[0].orphans], [1, [key]]);
});

test('the lock of a holder that died frees itself', async () => {
  const { connectionString, username, password, bucketName } = db.target;
  const key = db.key();
  const script = `require('./test/helpers/connect').connect(JSON.parse(process.env.TARGET)).then(({ collection }) =>
    new (require('couchbase-steward').Landlord)({ store: collection })
      .withLock('${key}', () => process.kill(process.pid, 'SIGKILL'), { ttl: 2000 }))`;
  await runNode(['-e', script], {
    TARGET: JSON.stringify({ connectionString, username, password, bucketName }),
  });
  await assert.rejects(landlord().withLock(key, assert.fail), { name: 'CollisionError' });
  assert.equal(await landlord().withLock(key, () => 'mine', { wait: 10_000 }), 'mine');
});

test('a waiter does not starve behind a holder that retakes at once', async (t) => {
  // On a connection of its own, it stands for another process.
  const other = await connect(db.target);
  t.after(() => other.cluster.close());
  const contest = async () => {
    const [key, holding] = [db.key(), gate()];
    let isOver = false;
    const holder = async () => {
      while (!isOver) await landlord().withLock(key, () => (holding.open(), sleep(150)), { wait: 10_000 });
    };
    const waiter = holding
      .then(() => landlord({ store: other.collection }).withLock(key, () => {}, { wait: 2000 }))
      .finally(() => (isOver = true));
    return (await Promise.allSettled([waiter, holder()])).map(({ status }) => status);
  };
  assert.deepEqual(new Set((await Promise.all(times(10, contest))).flat()), new Set(['fulfilled']));
});

test('a store without versions gives no fencing token', async () => {
  const held = new Set();
  const store = {
    insertAsync: async (docs) =>
      new Map([...docs.keys()].map((key) => [key, { success: Boolean(held.add(key)) }])),
    touchAsync: assert.fail,
    removeAsync: async (keys) => ({ succeeded: keys.filter((key) => held.delete(key)), failed: [] }),
  };
  assert.deepEqual(await new Landlord({ store }).withLock('k', ({ fence }) => [fence, held.size]), [
    undefined,
    1,
  ]);
  assert.equal(held.size, 0);
});

serverTest('work that blocks the thread in slices keeps a lock that was renewed', async () => {
  // Each reply then comes in the middle of a slice.
  db.server.fault({ op: 'replace', delay: 100, times: Infinity });
  // In a process of its own, since it would block the server too.
  const { connectionString, username, password, bucketName } = db.target;
  const TARGET = JSON.stringify({ connectionString, username, password, bucketName });
  const script = (
    key,
    pause,
    length,
  ) => `require('./test/helpers/connect').connect(JSON.parse(process.env.TARGET))
    .then(({ cluster, collection }) => new (require('couchbase-steward').Landlord)({ store: collection })
      .withLock('${key}', async () => {
        for (let slice = 0; slice < 5; slice++) {
          Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ${length});
          await new Promise(${pause});
        }
      }, { ttl: 2000 }).finally(() => cluster.close()))`;
  const afterTimers = '(resolve) => setTimeout(setImmediate, 1, resolve)';
  const runs = [
    ['setImmediate', 800],
    [afterTimers, 800],
    [afterTimers, 1200],
  ].map((slices) => runNode(['-e', script(db.key(), ...slices)], { TARGET }));
  assert.deepEqual(
    (await Promise.all(runs)).map(({ code, stderr }) => code && stderr),
    [0, 0, 0],
  );
});
