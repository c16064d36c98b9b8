const fs = require('node:fs');
const path = require('node:path');
const ts = require('typescript');
const { assert, ownServer, root, runNode, test } = require('../helpers');

const shipped = [
  'README.md',
  'CHANGELOG.md',
  'CONTRIBUTING.md',
  'LICENSE',
  ...fs.readdirSync(path.join(root, 'docs')).map((name) => `docs/${name}`),
];
const pages = shipped.filter((file) => file.endsWith('.md'));
const textOf = (page) => fs.readFileSync(path.join(root, page), 'utf8');
const blocksOf = (page) => [...textOf(page).matchAll(/^```(?:ts|js)\n([^]*?)^```/gm)].map(([, code]) => code);

/** What the pages under docs/ take as given. */
const GIVEN = `
declare const collection: import('couchbase').Collection;
declare const driver: import('couchbase-steward').Driver;
declare const landlord: import('couchbase-steward').Landlord;
declare const lease: import('couchbase-steward').Lease;
declare const users: import('couchbase-steward').UniqueIndex<{ email: string }>;
declare const server: import('couchbase-steward/testing').TestServer;`;

function complaintsOf(sources) {
  sources.set(path.join(root, 'given.d.ts'), GIVEN);
  const options = {
    strict: true,
    noEmit: true,
    skipLibCheck: true,
    types: ['node'],
    target: ts.ScriptTarget.ES2022,
    module: ts.ModuleKind.NodeNext,
  };
  const host = ts.createCompilerHost(options);
  host.readFile = (file) => sources.get(path.resolve(file)) ?? ts.sys.readFile(file);
  const problems = ts.getPreEmitDiagnostics(ts.createProgram([...sources.keys()], options, host));
  return ts.formatDiagnostics(problems, host);
}

test('a mistyped option is reported against the options', () => {
  const calls = [
    ...[
      "get('k',",
      "get(['k'],",
      "remove('k',",
      "remove(['k'],",
      "upsert('k', 1,",
      "update('k', () => 1,",
      "getMany(['k'],",
    ].map((call) => `driver.${call}`),
    "landlord.withLock('k', () => 1,",
  ];
  const code = calls.flatMap((call) => [`await ${call} { signl: 1 });`, `await ${call} { signal: 'x' });`]);
  const complaints = complaintsOf(
    new Map([[path.join(root, 'misspelled.mts'), `${code.join('\n')}\nexport {};`]]),
  );
  const each = complaints.split(/^misspelled/m).slice(1);
  assert.equal(each.length, code.length, complaints);
  for (const text of each) {
    assert.match(
      text,
      /'signl' does not exist in type '\w+(Options|<\w+Options)|not assignable to type 'AbortSignal/,
    );
    assert.doesNotMatch(text, /type 'Keys|exist in type '(Multi)?Callback/);
  }
});

test('the code blocks and the type tests compile', () => {
  const sources = new Map(
    pages.flatMap((page) =>
      blocksOf(page).map((code, at) => [path.join(root, `${page}.${at}.mts`), `${code}\nexport {};`]),
    ),
  );
  assert.ok(sources.size >= pages.length);
  sources.set(path.join(root, 'types.mts'), textOf('test/package/apps/types.mts'));
  assert.equal(complaintsOf(sources), '');
});

/** The comments that an editor shows for these declarations. */
const hoversOf = (file) => textOf(`dist/${file}.d.ts`).match(/\/\*\*[^]*?\*\//g);

test('the examples in the hover text compile, and none of it names a source file', () => {
  const files = [
    'driver/driver',
    'driver/types',
    'landlord/landlord',
    'landlord/lease',
    'unique/unique-index',
    'testing/server',
  ];
  const hovers = files.flatMap(hoversOf).map((hover) => hover.replace(/^ *\* ?/gm, ''));
  const examples = hovers.flatMap((hover) => /@example\n([^]*?)\n(?:\n@|\/$)/.exec(hover)?.[1] ?? []);
  const given = `import { Driver, Landlord, Lease, UniqueIndex } from 'couchbase-steward';
    import { startServer } from 'couchbase-steward/testing';`;
  const sources = examples.map((code, at) => [path.join(root, `hover.${at}.mts`), `${given}\n${code}`]);
  assert.equal(examples.length, hovers.filter((hover) => hover.includes('@example')).length);
  assert.ok(examples.length >= 30, `${examples.length} examples`);
  assert.equal(complaintsOf(new Map(sources)), '');
  assert.deepEqual(
    hovers.filter((hover) => /\w\.ts\b|`Operations`/.test(hover)),
    [],
  );
});

test('the README’s code runs, and prints what its comments say', async (t) => {
  const { server } = await ownServer(t);
  const blocks = blocksOf('README.md');
  assert.ok(blocks.length > 0);
  for (const code of blocks) {
    const { outputText } = ts.transpileModule(
      code.replace('couchbase://127.0.0.1', server.connectionString),
      {
        compilerOptions: { target: ts.ScriptTarget.ES2022, module: ts.ModuleKind.ESNext },
      },
    );
    const promised = [...code.matchAll(/console\.log\(.*\/\/ (.*)/g)].map(([, line]) => `${line}\n`).join('');
    const { code: exit, stdout } = await runNode(['--input-type=module', '-e', outputText]);
    assert.deepEqual([exit, stdout], [0, promised]);
  }
});

test('every link leads to a file that is in the package, and to a heading that it has', () => {
  const anchorsOf = (page) =>
    [...textOf(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = pages.flatMap((page) =>
    [...textOf(page).matchAll(/\]\(([^)#:]*)(?:#([^)]*))?\)/g)].flatMap(([link, to, anchor]) => {
      const file = to ? path.posix.join(path.posix.dirname(page), to) : page;
      return shipped.includes(file) && (!anchor || anchorsOf(file).includes(anchor))
        ? []
        : `${page}: ${link}`;
    }),
  );
  assert.deepEqual(broken, []);
});
