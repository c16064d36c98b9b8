// One process of the shop. It runs the recipes' own code for each request that it is sent, and may be killed at any time.
const { connect } = require('../helpers/connect');
const { runRecipe } = require('../helpers/recipes');

process.once('message', async ({ target, recipes }) => {
  const { transactionsIn } = runRecipe(recipes[1]);
  // Short times, so that what a killed process has left behind does not hold the test up for long.
  const { cluster, collection } = await connect(target, {
    transactions: {
      ...transactionsIn(target.bucketName),
      timeout: 2000,
      cleanupConfig: { cleanupWindow: 2000 },
    },
    timeouts: { kvTimeout: 1500, kvDurableTimeout: 1500 },
  });
  cluster.transactions();
  const shop = Object.assign(
    {},
    ...recipes.map((code) => runRecipe(code, collection, { atomicTimeout: 1500 })),
  );
  const calls = {
    ...shop,
    purchase: (...args) => shop.purchase(cluster, ...args),
    dieInTransaction: (key) =>
      cluster.transactions().run(async (attempt) => {
        await attempt.replace(await attempt.get(collection, key), { coins: -1 });
        process.kill(process.pid, 'SIGKILL');
      }),
  };
  process.on('message', async ({ serial, kind, args }) => {
    const outcome = await calls[kind](...args).then(
      (result) => (result === 'declined' ? 'declined' : 'done'),
      (error) => (error instanceof shop.DeclinedError ? 'declined' : error.name),
    );
    process.send({ serial, outcome });
  });
  process.send({});
});
process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
