const fs = require('node:fs');
const path = require('node:path');
const Driver = require('couchbase-steward');
const { assert, root, test } = require('../helpers');

const ERRORS = [
  'StewardError',
  'MultiError',
  'ContentionError',
  'AmbiguousWriteError',
  'CollisionError',
  'ExpiredError',
  'CancelledError',
  'ConfirmedError',
  'StoreError',
  'DesignDocumentExistsError',
];

for (const [subpath, whole, names] of [
  [
    '',
    Driver.Driver,
    [
      'Driver',
      'create',
      'OPERATIONS',
      'Landlord',
      'Lease',
      'CouchbaseStore',
      'N1qlQuery',
      'ViewQuery',
      'ServiceType',
      'errors',
      ...ERRORS,
    ],
  ],
  ['/landlord', Driver.Landlord, ['Landlord', 'Lease', 'errors']],
  ['/landlord-couchbase', Driver.CouchbaseStore, ['CouchbaseStore']],
  ['/couchnode', undefined, ['wrap', 'tuple', 'errors']],
  ['/testing', undefined, ['startServer']],
]) {
  test(`couchbase-steward${subpath} is one thing to require and import`, async () => {
    const [required, imported] = [
      require(`couchbase-steward${subpath}`),
      await import(`couchbase-steward${subpath}`),
    ];
    assert.equal(imported.default, required);
    assert.equal(required, whole ?? required);
    assert.deepEqual(
      names.filter((name) => !required[name]),
      [],
    );
    for (const name of names) assert.equal(imported[name], required[name], name);
  });
}

test('every error class shares the base and has its own name', () => {
  for (const name of ERRORS) {
    const error = name === 'MultiError' ? new Driver.MultiError(new Map(), [], []) : new Driver[name]();
    assert.deepEqual([error instanceof Driver.StewardError, error.name], [true, name]);
  }
});

const declarations = (file) =>
  fs.readFileSync(path.join(root, 'dist', file), 'utf8').replace(/\/\*\*[^]*?\*\//g, '');

test('no declaration uses any', () => {
  const files = fs
    .readdirSync(path.join(root, 'dist'), { recursive: true })
    .filter((file) => /\.d\.m?ts$/.test(file));
  assert.ok(files.length > 0);
  assert.deepEqual(
    files.filter((file) => /\bany\b/.test(declarations(file))),
    [],
  );
});

test('CommonJS gets every type that ESM gets', () => {
  const types = [...declarations('index.d.ts').matchAll(/export type \{(.*?)\}/g)].flatMap(([, list]) =>
    list.match(/\w+/g),
  );
  assert.ok(types.length > 0);
  assert.deepEqual(
    types.filter((name) => !new RegExp(`type ${name}\\b`).test(declarations('entries/main.d.ts'))),
    [],
  );
});
