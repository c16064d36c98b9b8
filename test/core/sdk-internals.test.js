// A later SDK may rename any of its internals. Each call must then still store the right thing, or fail and store nothing.
const { assert, ownServer, runNode, test } = require('../helpers');
const { CHANGES } = require('./changed-sdk');

const STORED = {
  keyed: '{"n":1}',
  exact: '{"id":1895131128281567233,"n":1}',
  waiting: '{"n":1}',
  shared: '{"n":2}',
  transcoded: 'secret:1',
  dated: '1',
  persisted: '1',
  spec: '{"n":1}',
  lease: '1',
  index: '1',
};

/** The calls that have no fallback. */
const REFUSED = {
  _data: ['exact', 'spec'],
  _op: ['spec'],
  scope: ['persisted'],
  cluster: ['persisted'],
  transcoder: Object.keys(STORED).filter((name) => name !== 'spec'),
};

for (const change of Object.keys(CHANGES)) {
  test(`without the SDK’s ${change}, a call falls back or fails before it writes`, async (t) => {
    const { connectionString, username, password, bucketName } = (await ownServer(t)).server;
    const target = JSON.stringify({ connectionString, username, password, bucketName, prefix: 'changed' });
    const { code, stdout, stderr } = await runNode(['test/core/changed-sdk.js', change, target]);
    assert.equal(code, 0, stderr);
    const { isChanged, report } = JSON.parse(stdout);
    if (!isChanged) return t.skip('this SDK does not have it');
    for (const [name, { error, before, after, hours }] of Object.entries(report)) {
      const isRefused = REFUSED[change]?.includes(name) ?? false;
      assert.deepEqual(
        [name, Boolean(error), after, hours],
        [name, isRefused, isRefused ? before : STORED[name], name === 'dated' && !isRefused ? 1 : 0],
        error,
      );
      if (isRefused)
        assert.match(
          error,
          /this version of the Couchbase SDK|each spec must be|transcoder must be the default/,
        );
    }
  });
}
