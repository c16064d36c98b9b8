// A maxTTL that is set on a collection that an index already uses.
const Driver = require('couchbase-steward');
const { assert, ownServer, test, times } = require('../helpers');

const claimOf = (email) => `unique::user::email::${email}`;

async function indexed(t) {
  const { server, cluster, bucket } = await ownServer(t, { collections: ['shop.orders'] });
  const driver = Driver.create(bucket.scope('shop').collection('orders'));
  const index = () =>
    new Driver.UniqueIndex({ store: driver, name: 'user', fields: { email: ({ email }) => email } });
  const [users, keys] = [index(), times(20, String)];
  await Promise.all(keys.map((key) => users.insert(key, { email: key })));
  return {
    driver,
    index,
    users,
    keys,
    setMaxTtl: (maxExpiry) =>
      cluster.bucket(server.bucketName).collections().updateCollection('orders', 'shop', { maxExpiry }),
    expiring: async (some) =>
      (await driver.get(some, { withExpiry: true })).flatMap(({ key, expiryTime }) =>
        expiryTime ? key : [],
      ),
  };
}

test('adopt fails, and leaves the claims permanent', async (t) => {
  const { users, index, keys, setMaxTtl, expiring, driver } = await indexed(t);
  await setMaxTtl(600);
  for (const each of [users, index()]) await assert.rejects(each.adopt(keys), /maxTTL/);
  assert.deepEqual(
    [await expiring([...keys, ...keys.map(claimOf)]), await driver.get('unique::user::#maxTTL')],
    [[], undefined],
  );
  await setMaxTtl(0);
  assert.deepEqual(
    [(await users.adopt(keys)).adopted, await driver.get('unique::user::#maxTTL')],
    [20, undefined],
  );
});

test('an update, a refused update and the rewrite of another owner leave permanent documents permanent', async (t) => {
  const { users, index, keys, setMaxTtl, expiring, driver } = await indexed(t);
  await driver.replace('1', {});
  await setMaxTtl(600);
  await users.update('0', (user) => ({ ...user, name: 'n' }));
  await users.update('2', () => ({ email: '1' }));
  await assert.rejects(
    users.update('3', () => ({ email: ['4', 'free'] })),
    Driver.CollisionError,
  );
  await assert.rejects(
    index().update('5', () => ({ email: 'new' })),
    /maxTTL/,
  );
  await driver.update('6', (user) => user);
  await driver.update('7', (user) => user, { idempotencyKey: 'a' });
  assert.deepEqual(await expiring([...keys, ...keys.map(claimOf)]), []);
});

test('once the maxTTL is gone, adopt and the next taker make claims that expire permanent again', async (t) => {
  const { users, keys, expiring, driver } = await indexed(t);
  await driver.touchMany(keys.map(claimOf), 600);
  await driver.remove('0');
  await users.insert('next', { email: '0' });
  assert.equal((await expiring(keys.map(claimOf))).length, 19);
  await users.adopt(keys);
  assert.deepEqual(await expiring(keys.map(claimOf)), []);
});
