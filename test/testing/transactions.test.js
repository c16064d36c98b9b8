const { assert, failure, gate, ownCluster, ownServer, QUICK_CLOSE, test } = require('../helpers');

async function setUp(t, serverOptions, connectOptions = QUICK_CLOSE) {
  const { cluster, collection } = await ownServer(t, serverOptions, connectOptions);
  await Promise.all(['kept', 'dropped', 'recreated'].map((key) => collection.upsert(key, { n: 0 })));
  await collection.remove('recreated');
  const read = (key) =>
    collection.get(key).then(
      ({ content }) => content.n,
      () => undefined,
    );
  return {
    collection,
    run: (work) => cluster.transactions().run(work),
    state: () => Promise.all(['kept', 'dropped', 'recreated', 'new'].map(read)),
    async changeAll(attempt) {
      await attempt.replace(await attempt.get(collection, 'kept'), { n: 1 });
      await attempt.remove(await attempt.get(collection, 'dropped'));
      for (const key of ['recreated', 'new']) await attempt.insert(collection, key, { n: 1 });
    },
  };
}

const BEFORE = [0, 0, undefined, undefined];

for (const [what, serverOptions, connectOptions] of [
  ['one node', {}],
  ['three nodes of 7.2', { nodes: 3, replicas: 1, versions: ['7.2.4'] }],
  ['a connection with its clean-up running', {}, {}],
]) {
  test(`on ${what}, a transaction is unseen until it commits`, async (t) => {
    const { run, state, changeAll } = await setUp(t, serverOptions, connectOptions);
    await run(async (attempt) => {
      await changeAll(attempt);
      assert.deepEqual(await state(), BEFORE);
    });
    assert.deepEqual(await state(), [1, undefined, 1, 1]);
  });
}

test('a transaction that throws is rolled back, and blocks nobody', async (t) => {
  const { run, state, changeAll } = await setUp(t);
  const own = new Error('mine');
  assert.equal((await failure(run((attempt) => changeAll(attempt).then(() => assert.fail(own))))).cause, own);
  assert.deepEqual(await state(), BEFORE);
  await run(changeAll);
  assert.deepEqual(await state(), [1, undefined, 1, 1]);
});

test('of two transactions that conflict, no update is lost', async (t) => {
  const [{ collection, run, state }, bothHaveRead] = [await setUp(t), gate()];
  let reads = 0;
  const increment = async (attempt) => {
    const found = await attempt.get(collection, 'kept');
    if (++reads === 2) bothHaveRead.open();
    await bothHaveRead;
    await attempt.replace(found, { n: found.content.n + 1 });
  };
  const commits = (await Promise.allSettled([run(increment), run(increment)])).filter(
    ({ status }) => status === 'fulfilled',
  );
  assert.deepEqual([commits.length > 0, (await state())[0]], [true, commits.length]);
});

test('a transaction that changes the format of a document changes its flags too', async (t) => {
  const { cluster, collection } = await ownCluster(t, {}, QUICK_CLOSE);
  for (const [before, after] of [
    ['"text"', { n: 1 }],
    [{ n: 1 }, Buffer.from([0, 255, 34])],
  ]) {
    await collection.upsert('key', before);
    await cluster.transactions().run(async (attempt) => {
      await attempt.replace(await attempt.get(collection, 'key'), after);
    });
    assert.deepEqual((await collection.get('key')).content, after);
  }
});
