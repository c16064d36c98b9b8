const { assert, test, useCluster } = require('../helpers');
const { attributeOf } = require('../helpers/receipts');
const { seeded } = require('../simulation/world');
const runShop = require('./shop');
const { Worker } = require('./worker-handle');

const db = useCluster();
const seed = Number(process.env.SEED ?? 1);

test(`a shop on the recipes ends with exact books, through redeliveries and killed processes (SEED=${seed})`, async (t) => {
  const { chance, pick } = seeded(seed);
  const faults = [{ reply: 'busy' }, { disconnect: 'before' }, { disconnect: 'after' }];
  let isOpen = false;
  // The books are opened before the first `mutateIn`, and read with `get`.
  db.server?.fault(({ op }) =>
    (isOpen ||= op === 'mutateIn') && op !== 'get' && chance(0.002) ? pick(faults) : undefined,
  );
  const { expected, stored, till, counts } = await runShop(db, seed, 1300);
  db.server?.clearFaults();
  t.diagnostic(JSON.stringify(counts));
  assert.deepEqual(stored, expected);
  assert.equal((await attributeOf(db, till)).archived, true);
  assert.deepEqual(
    ['deposit', 'pay', 'transfer', 'purchase'].filter((kind) => !counts[`${kind} done`]),
    [],
  );
  assert.ok(Object.keys(counts).some((outcome) => outcome.endsWith('killed')));
});

test('a wallet that a killed transaction holds is freed by a process that only takes deposits', async (t) => {
  const [user, first] = [db.key(), new Worker(db.target)];
  t.after(() => first.kill());
  assert.equal(await first.ask('deposit', user, 1, 5), 'done');
  assert.equal(await first.ask('dieInTransaction', `wallet::${user}`), 'killed');

  const second = new Worker(db.target);
  t.after(() => second.kill());
  let outcome = 'ContentionError';
  for (let delivery = 0; delivery < 40 && outcome === 'ContentionError'; delivery++)
    outcome = await second.ask('deposit', user, 2, 5);
  assert.deepEqual([outcome, await db.read(`wallet::${user}`)], ['done', { coins: 10 }]);
});
