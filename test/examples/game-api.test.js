const { spawn } = require('node:child_process');
const { randomUUID } = require('node:crypto');
const { once } = require('node:events');
const createApp = require('../../examples/game-api/app');
const { assert, ownServer, root, clockTest, SHORT, test, times, useCluster } = require('../helpers');

const db = useCluster();
const unique = () => randomUUID().slice(0, 8);
const statuses = (replies) => replies.map(({ status }) => status).sort();

function clientOf(origin) {
  async function request(method, path, { body, token, raw } = {}) {
    const isForm = body instanceof URLSearchParams;
    const headers = {
      ...(token && { authorization: token }),
      ...(!isForm && (raw || body !== undefined) && { 'content-type': 'application/json' }),
    };
    const response = await fetch(origin + path, {
      method,
      headers,
      body: raw ?? (isForm ? body : JSON.stringify(body)),
    });
    return {
      status: response.status,
      token: response.headers.get('authorization'),
      body: await response.json(),
    };
  }
  const signUp = (username, path = '/users') =>
    request('POST', path, { body: { name: 'A player', username, password: 'hunter2' } });
  async function player() {
    const username = unique();
    await signUp(username);
    const { token } = await request('POST', '/api/auth', { body: { username, password: 'hunter2' } });
    const save = (name, preVer, body) =>
      request('PUT', `/api/state/${name}?preVer=${preVer}`, { token, body });
    return { token, save, load: (name) => request('GET', `/api/state/${name}`, { token }) };
  }
  return { request, signUp, player };
}

async function serve(t, collection = db.collection) {
  const listener = createApp(collection).listen(0, '127.0.0.1');
  await once(listener, 'listening');
  t.after(() => listener.close().closeAllConnections());
  return clientOf(`http://127.0.0.1:${listener.address().port}`);
}

test('sign-up and sign-in take JSON and forms, and never show a hash', async (t) => {
  const { request, signUp } = await serve(t);
  const [username, other] = [unique(), unique()];
  const form = new URLSearchParams({ name: 'A player', username, password: 'hunter2' });
  const { data: user } = (await request('POST', '/api/user', { body: form })).body;
  assert.deepEqual(user, { uid: user.uid, name: 'A player', username });
  for (const reply of [
    await request('GET', `/api/auth?${form}`),
    await request('POST', '/api/auth', { body: form }),
  ]) {
    assert.deepEqual([reply.status, reply.body], [200, [user]]);
    assert.match(reply.token, /^Bearer \w+$/);
  }
  const stored = await Promise.all(
    [user, (await signUp(other)).body].map(({ uid }) => db.read(`user::${uid}`)),
  );
  assert.notEqual(stored[0].password.hash, stored[1].password.hash);
  assert.doesNotMatch(JSON.stringify(stored), /hunter2/);
  for (const body of [
    { username, password: 'wrong' },
    { username: unique(), password: 'hunter2' },
  ]) {
    const { status, token } = await request('POST', '/api/auth', { body });
    assert.deepEqual([status, token], [401, null]);
  }
});

test('usernames collide across case, surrounding spaces and normal form', async (t) => {
  const [{ signUp }, id] = [await serve(t), unique()];
  assert.equal((await signUp(`Café-straße-${id}`)).status, 200);
  for (const variant of [
    `CAFÉ-STRASSE-${id}`,
    `  café-straße-${id}\t`,
    `Cafe\u0301-straße-${id}`,
    `Ｃafé-straße-${id}`,
  ]) {
    assert.equal((await signUp(variant, '/api/user')).status, 409, variant);
  }
  assert.equal((await signUp(`Cafe-straße-${id}`)).status, 200);
});

test('an account that only a username:: document points to signs in, and keeps its name', async (t) => {
  const { request, signUp } = await serve(t);
  const [username, other] = [unique(), unique()];
  for (const name of [username, other]) {
    const { uid } = (await signUp(name)).body;
    await db.collection.remove(`unique::user::username::${name}`);
    await db.collection.insert(`username::${name}`, { type: 'username', uid });
  }
  assert.equal((await request('POST', '/api/auth', { body: { username, password: 'hunter2' } })).status, 200);
  assert.equal((await signUp(other)).status, 409);
});

test('of 20 racing sign-ups one wins, and the rest leave nothing', async (t) => {
  const insert = t.mock.method(db.collection, 'insert');
  const [{ signUp }, username] = [await serve(t), unique()];
  const replies = await Promise.all(times(20, () => signUp(username)));
  assert.deepEqual(statuses(replies), [200, ...times(19, () => 409)]);
  const tried = [...new Set(insert.mock.calls.map((call) => call.arguments[0]))];
  const found = await Promise.all(tried.map(db.read));
  const { uid } = replies.find(({ status }) => status === 200).body;
  assert.deepEqual(
    [tried.length, tried.filter((key, at) => found[at]).sort()],
    [21, [`unique::user::username::${username}`, `user::${uid}`]],
  );
});

test('of 20 racing saves of one version one wins, and saves of different names all land', async (t) => {
  const { save, load } = await (await serve(t)).player();
  const replies = await Promise.all(times(20, (n) => save('slot', 0, { n })));
  assert.deepEqual(statuses(replies), [200, ...times(19, () => 409)]);
  assert.deepEqual((await load('slot')).body, replies.find(({ status }) => status === 200).body);
  await Promise.all(times(20, (n) => save(`slot${n}`, 0, { n })));
  for (let n = 0; n < 20; n++) assert.deepEqual((await load(`slot${n}`)).body, { version: 1, data: { n } });
  assert.deepEqual((await save('slot', 1, new URLSearchParams({ lives: '5' }))).body, {
    version: 2,
    data: { lives: '5' },
  });
});

test('one user never sees another’s state, and __proto__ is just a name', async (t) => {
  const { player, request } = await serve(t);
  const [first, second] = [await player(), await player()];
  for (const name of ['__proto__', 'constructor', 'a.b%2Fc']) {
    assert.equal((await first.load(name)).status, 404);
    await first.save(name, 0, [name]);
    assert.deepEqual((await first.load(name)).body, { version: 1, data: [name] });
    assert.equal((await second.load(name)).status, 404);
  }
  for (const token of [undefined, 'Basic abc', `Bearer ${'0'.repeat(48)}`, `Bearer ${'x'.repeat(500)}`]) {
    assert.equal((await request('GET', '/api/state/constructor', { token })).status, 401);
  }
});

clockTest('a session lasts an hour from its last use', async (t) => {
  const { load } = await (await serve(t)).player();
  for (const [seconds, status] of [
    [3500, 404],
    [3500, 404],
    [3602, 401],
  ]) {
    db.server.advance(seconds * 1000);
    assert.equal((await load('slot')).status, status);
  }
});

test('bad input gets 400, 404 or 413, and is not echoed', async (t) => {
  const { request, signUp, player } = await serve(t);
  const { save, token } = await player();
  const replies = await Promise.all([
    ...[
      undefined,
      '',
      '  ',
      5,
      ['a'],
      'x'.repeat(65),
      'a\nb',
      'a\0',
      '\u202eab',
      '\ud800',
      'ﷺ'.repeat(60),
    ].map((username) => signUp(username)),
    request('POST', '/users'),
    request('POST', '/users', { body: null }),
    request('POST', '/users', { raw: '{"password":hunter2}' }),
    request('GET', '/api/auth?username=a&username=b&password=c'),
    ...['', '-1', '1.5', '0x'].map((preVer) => save('slot', preVer, {})),
    save('slot', 0),
    save('%E0', 0, {}),
    request('PUT', '/api/state/slot?preVer=0', { token, raw: '['.repeat(9000) + ']'.repeat(9000) }),
  ]);
  assert.deepEqual(
    statuses(replies),
    replies.map(() => 400),
  );
  assert.doesNotMatch(JSON.stringify(replies), /hunter2/);
  assert.equal((await save('slot', 0, 'x'.repeat(101 * 1024))).status, 413);
  assert.equal((await request('GET', '/nowhere')).status, 404);
});

test('when the database is away, every route gives 503 and logs no secret', async (t) => {
  const logged = t.mock.method(console, 'error', () => {});
  const { server, collection } = await ownServer(t, {}, { timeouts: { kvTimeout: SHORT * 2 } });
  const { player, request, signUp } = await serve(t, collection);
  const { save, load } = await player();
  await server.stop();
  const replies = await Promise.all([
    signUp('late'),
    request('GET', '/api/auth?username=a&password=hunter2'),
    save('a', 0, {}),
    load('a'),
  ]);
  assert.deepEqual(statuses(replies), [503, 503, 503, 503]);
  assert.doesNotMatch(JSON.stringify(logged.mock.calls.map((call) => call.arguments)), /hunter2|hash/);
});

test('the server starts on loopback at PORT and ends on SIGTERM', async (t) => {
  const child = spawn(process.execPath, ['examples/game-api/server.js'], {
    cwd: root,
    env: { ...process.env, PORT: '0', HOST: '' },
  });
  t.after(() => child.kill());
  const [origin] = /http:\/\/127\.0\.0\.1:\d+/.exec(await once(child.stdout, 'data'));
  assert.equal((await clientOf(origin).signUp(unique())).status, 200);
  child.kill('SIGTERM');
  assert.deepEqual(await once(child, 'exit'), [0, null]);
});
