// Orders of events that are too rare to leave to the simulation.
const Driver = require('couchbase-steward');
const {
  assert,
  failure,
  gate,
  keysByNode,
  ownCluster,
  ownServer,
  SHORT,
  sleep,
  test,
} = require('../helpers');

const fields = { email: (user) => user.email, username: (user) => user.username };

async function setUp(t, serverOptions, start = ownCluster) {
  const { server, collection } = await start(t, serverOptions);
  const index = (options) => new Driver.UniqueIndex({ store: collection, name: 'user', fields, ...options });
  return {
    server,
    index,
    driver: Driver.create(collection),
    users: index(),
    hasty: index({ timeout: SHORT }),
  };
}

test('a confirm whose reply is lost is ambiguous, and keeps its claims', async (t) => {
  const { server, users, hasty } = await setUp(t);
  server.fault({ op: 'replace', key: 'a', lose: 'reply' });
  await assert.rejects(hasty.insert('a', { email: 'x' }), { name: 'AmbiguousWriteError', key: 'a' });
  assert.equal((await users.findBy('email', 'x')).key, 'a');

  const { reached } = server.fault({ op: 'replace', key: 'b', lose: 'reply' });
  const inserting = failure(hasty.insert('b', { email: 'y' }));
  await reached;
  await users.update('b', () => ({ email: 'z' }));
  assert.equal((await inserting).name, 'AmbiguousWriteError');
});

test('a confirm that is known to have failed leaves nothing', async (t) => {
  const { server, driver, users } = await setUp(t);
  server.fault({ op: 'replace', key: 'a', reply: 'internal' });
  const error = await failure(users.insert('a', { email: 'x' }));
  assert.deepEqual([error.name, Driver.mayHaveApplied(error)], ['StoreError', false]);
  assert.deepEqual(await driver.get(['a', 'unique::user::email::x']), []);
});

test('an update that is held up loses its value to the next taker, and does not land', async (t) => {
  const [{ server, driver, users }, delay] = [await setUp(t), gate()];
  await users.insert('a', {});
  const { reached } = server.fault({ op: 'replace', key: 'a', delay });
  const updating = failure(users.update('a', () => ({ email: 'x' })));
  await reached;
  await users.insert('b', { email: 'x' });
  delay.open();
  assert.deepEqual([(await updating).fields, (await driver.get('a')).value], [['email'], {}]);
});

test('a durable confirm that is pending past the end of its lease keeps its value', async (t) => {
  const { server, driver, users } = await setUp(
    t,
    {
      nodes: 1,
      minimumDurability: 'majorityAndPersistActive',
    },
    ownServer,
  );
  await users.insert('b', {});
  let release;
  const { reached } = server.fault(({ op, key }) =>
    op === 'replace' && key === 'a' && !release ? ((release = server.hold('persistence')), {}) : undefined,
  );
  const inserting = users.insert('a', { email: 'x' });
  await reached;
  server.advance(7000);
  const updating = failure(users.update('b', () => ({ email: 'x' })));
  await sleep(100).then(release);
  await inserting;
  assert.deepEqual([(await updating).fields, (await driver.get('b')).value], [['email'], {}]);
});

test('an insert of the same value waits for a durable confirm whose document has expired', async (t) => {
  const { server, driver, index } = await setUp(t, { nodes: 2, replicas: 1 });
  const [users, delay] = [index({ durabilityLevel: 'majority', ttl: 1000 }), gate()];
  const { reached } = server.fault({ op: 'replace', key: 'a', delay });
  const first = users.insert('a', { email: 'x' });
  await reached;
  const release = await server.hold('replication');
  delay.open();
  while (await driver.get('a')) await sleep(50);
  const second = failure(index().insert('b', { email: 'x' }));
  await sleep(300).then(release);
  await first;
  assert.deepEqual([(await second).fields, await driver.get('b')], [['email'], undefined]);
});

test('limit: a confirm that timed out can come back in a failover, after its value was taken', async (t) => {
  const { server, driver, index } = await setUp(t, { nodes: 3, replicas: 2 });
  const [[key], [other]] = await keysByNode({ server, collection: driver.collection }, 20);
  const [users, delay] = [index({ durabilityLevel: 'persistToMajority', ttl: 1000, timeout: 2500 }), gate()];
  const { reached } = server.fault({ op: 'replace', key, delay });
  const first = failure(users.insert(key, { email: 'x' }));
  await reached;
  // The replicas get the confirm, but neither write it to disk nor hear that it was dropped.
  const releaseDisks = await server.hold('persistence');
  await sleep(300, delay.open());
  const release = await server.hold('replication');
  await first;
  await index().insert(other, { email: 'x' });
  await releaseDisks();
  await server.failover(0);
  await release();
  assert.equal((await driver.get([key, other], { timeout: 10_000 })).length, 2);
});

test('of two inserts that each get one of the same two values, one wins', async (t) => {
  const { server, users } = await setUp(t);
  const isCrossed = ({ key, value }) => key.includes('email') === value.includes('"a"');
  server.fault((request) =>
    request.op === 'insert' && request.key.startsWith('unique') && isCrossed(request)
      ? { delay: 20 }
      : undefined,
  );
  const outcomes = await Promise.allSettled(
    ['a', 'b'].map((key) => users.insert(key, { email: 'x', username: 'y' })),
  );
  assert.deepEqual(
    outcomes.map(({ status }) => status),
    ['fulfilled', 'rejected'],
  );
});

test('an insert that died blocks its value only until its lease ends', async (t) => {
  const { server, driver, users } = await setUp(t, {}, ownServer);
  await driver.insert('dead', { email: 'x' }, { expiry: 5 });
  await driver.insert('unique::user::email::x', { owner: 'dead' });
  await assert.rejects(users.insert('e', { email: 'x' }), { fields: ['email'] });
  server.advance(7000);
  await users.insert('e', { email: 'x' });
});
