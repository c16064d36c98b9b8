const { after } = require('node:test');
const { assert, external, test } = require('../helpers');
const soak = require('./cluster');

after(soak.stop);

test('the soak on a cluster finds nothing, and every workload gets through', async () => {
  const counts = await soak(1, 1000, 'majorityAndPersistActive');
  const outcomes = [
    'atomic succeeded',
    'leases confirmed',
    'locks held',
    'standbys led',
    'index insert',
    'index update',
  ];
  assert.deepEqual(
    outcomes.filter((outcome) => !counts[outcome]),
    [],
  );
});

test(
  'without durability, it catches the updates that a failover loses',
  { skip: external && !process.env.CLUSTER_MODULE && 'needs a failover' },
  async () => {
    await soak.stop(); // the first run on a new cluster always has a failover
    await assert.rejects(soak(1, 1000, 'none'), /atomic: the update of call \d+ was lost/);
  },
);
