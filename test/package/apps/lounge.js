// An app on the real lounge. `recipe.js` is the migration guide's own code.
const assert = require('node:assert/strict');
const { connect, lounge } = require('./recipe');
const { startServer } = require('couchbase-driver/testing');

const times = (length, make) => Array.from({ length }, (_, index) => make(index));
const model = (odm) =>
  odm.model(
    'User',
    odm.schema({
      name: String,
      email: { type: String, index: true },
      team: { type: String, index: true, indexType: 'array' },
    }),
  );
const indexed = { waitForIndex: true };

async function main() {
  const server = await startServer();
  lounge.setOption('emitErrors', false);
  await connect(server);
  assert.deepEqual([lounge.operationTimeout, lounge.bucket._name], [2500, server.bucketName]);
  const User = model(lounge);

  const { id } = await new User({ name: 'first', email: 'a@example.com' }).save(indexed);
  const [found, stale] = [await User.findById(id), await User.findByEmail('a@example.com')];
  assert.deepEqual([found.name, stale.id], ['first', id]);
  await found.save({ cas: found.getCAS(true) });
  await assert.rejects(stale.save({ cas: stale.getCAS(true) }), { code: 12 });
  await found.remove();
  assert.equal(await User.findById(id), undefined);

  const others = times(8, () => new lounge.Lounge());
  await Promise.all(others.map((odm) => connect(server, odm)));
  await Promise.all(
    others.map(model).map(async (Member) => {
      for (let n = 0; n < 25; n++) await new Member({ team: 'red' }).save(indexed);
    }),
  );
  console.log('found', (await User.findByTeam('red')).length);

  // The index of this one is still being written when `disconnect` is called.
  const [late] = others;
  server.fault({ key: /ref/, delay: 50, times: Infinity });
  await new (late.getModel('User'))({ email: 'late@example.com', team: 'blue' }).save();
  for (const odm of others) odm.disconnect();
  await late.bucket.disconnect();
  assert.deepEqual(
    [(await User.findByEmail('late@example.com')).team, late.bucket.connected],
    ['blue', false],
  );
  await lounge.bucket.disconnect();
  await server.stop();
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
