// Usage: [LATENCY=ms] node test/bench/run.js [burst | sustained | single | bulk | huge | lease | concurrency | tracing]...
const os = require('node:os');
const { external } = require('../helpers/connect');
const { Arena, median } = require('./arena');

const round = (value) =>
  Number.isNaN(value) ? '-' : String(value >= 100 ? Math.round(value) : Number(value.toPrecision(3)));
const sum = (values) => values.reduce((total, value) => total + value, 0);
const show = ({ ms, requests, megabytes }) =>
  `${round(ms)} ms, ${round(requests)} requests, ${round(megabytes)} MB`;
const row = (...cells) => console.log(`| ${cells.join(' | ')} |`);
const faster = (work, base, ours, target) =>
  row(work, show(base), show(ours), `${round(base.ms / ours.ms)} times faster`, target);
const costs = (work, base, ours, target) =>
  row(work, show(base), show(ours), `${(ours.ms / base.ms).toFixed(2)} times the time`, target);
const both = (parameters) => ['sdk', 'steward'].map((by) => ({ ...parameters, by }));

const CASES = {
  async burst(arena) {
    const [loop, mutex, ours] = await arena.compare(
      'burst',
      ['loop', 'mutex', 'steward'].map((by) => ({ by })),
      { rounds: 15 },
    );
    faster('100 increments, against the loop', loop, ours, '200, at most 4 requests');
    faster('100 increments, against a mutex', mutex, ours, '8');
  },

  async sustained(arena) {
    const runs = { jitter: [], steward: [] };
    for (const by of Array(3).fill(Object.keys(runs)).flat()) {
      const { samples, requests } = await arena.together('sustained', { by }, 4);
      const done = samples.map(({ result }) => result.done);
      const latencies = samples.flatMap(({ result }) => result.latencies).sort((a, b) => a - b);
      runs[by].push({
        rate: sum(done) / 5,
        p99: latencies[Math.floor(latencies.length * 0.99)],
        share: (100 * Math.min(...done)) / sum(done),
        failed: sum(samples.map(({ result }) => result.failed)),
        megabytes: Math.max(...samples.map(({ megabytes }) => megabytes)),
        requests,
      });
    }
    const middle = (by, field) => median(runs[by].map((run) => run[field]));
    const describe = (by) => {
      const [rate, p99, share, requests, megabytes] = ['rate', 'p99', 'share', 'requests', 'megabytes'].map(
        (field) => round(middle(by, field)),
      );
      return `${rate} calls/s, ${sum(runs[by].map(({ failed }) => failed))} failed, p99 ${p99} ms, slowest process ${share}%, ${requests} requests, ${megabytes} MB`;
    };
    const ratio = round(middle('steward', 'rate') / middle('jitter', 'rate'));
    row(
      '4 processes of 100 callers',
      describe('jitter'),
      describe('steward'),
      `${ratio} times the throughput`,
      '20, none failed',
    );
  },

  async single(arena) {
    for (const call of ['get', 'upsert', 'atomic']) {
      costs(
        `20 of \`${call}\`, one at a time`,
        ...(await arena.compare('single', both({ call, count: 20 }), { rounds: 151, shared: true })),
        '1.05',
      );
    }
  },

  async bulk(arena) {
    for (const kind of ['hit', 'miss']) {
      costs(
        `get of 5,000 keys, each a ${kind}`,
        ...(await arena.compare('bulk', both({ kind, count: 5000 }), { rounds: 21 })),
        '1.1',
      );
    }
  },

  async huge(arena) {
    const sets = [...both({ kind: 'hit', count: 200_000 }), { kind: 'hit', count: 20_000, by: 'steward' }];
    const [base, ours, tenth] = await arena.compare('bulk', sets, { rounds: 3, warmUp: 0 });
    const ratios = `${(ours.ms / base.ms).toFixed(2)} times the time, ${(ours.megabytes / base.megabytes).toFixed(2)} times the memory`;
    row('get of 200,000 keys', show(base), show(ours), ratios, '1, 0.25');
    row(
      'the same, against our 20,000',
      show(tenth),
      show(ours),
      `${(ours.ms / tenth.ms / 10).toFixed(2)} times the time per key`,
      '1.2',
    );
  },

  async lease(arena) {
    const [base, touch, replace] = await arena.compare(
      'lease',
      ['sdk', 'touch', 'replace'].map((by) => ({ by, count: 10 })),
      { rounds: 151, shared: true },
    );
    costs('10 leases of 3 keys, by touch', base, touch, '1.6');
    costs('10 leases of 3 keys, by replace', base, replace, '1.1');
  },

  async unique(arena) {
    const results = await arena.compare('unique', both({ count: 10 }), { rounds: 101, shared: true });
    costs('10 inserts with 2 unique fields', ...results, '3.2');
  },

  async concurrency(arena) {
    const limits = [32, 128, 512, 2048];
    const work = { kind: 'hit', count: 5000 };
    const sets = [
      { ...work, by: 'sdk' },
      ...limits.map((concurrency) => ({ ...work, by: 'steward', concurrency })),
    ];
    const [base, ...results] = await arena.compare('bulk', sets, { rounds: 9 });
    limits.forEach((limit, index) =>
      costs(`get of 5,000 keys, concurrency ${limit}`, base, results[index], ''),
    );
  },

  async tracing(arena) {
    const sets = [false, true].map((quiet) => ({ kind: 'hit', count: 5000, by: 'steward', quiet }));
    costs(
      'our get of 5,000 keys, with and without the SDK’s tracing and metrics',
      ...(await arena.compare('bulk', sets, { rounds: 11 })),
      '',
    );
  },
};

async function main(names) {
  const unknown = names.find((name) => !Object.hasOwn(CASES, name));
  if (unknown) throw new Error(`unknown case ${unknown}; choose from ${Object.keys(CASES).join(', ')}`);
  console.log(
    `${os.availableParallelism()} x ${os.cpus()[0].model}, Node ${process.version}, SDK ${require('couchbase/package.json').version}`,
  );
  for (const latency of external ? [0] : (process.env.LATENCY ?? '0,1').split(',')) {
    console.log(external ? '\nThe cluster in COUCHBASE_URL\n' : `\nTest server, ${latency} ms latency\n`);
    row('Work', 'Baseline', 'Ours', 'Ratio', 'Target');
    row(...Array(5).fill('---'));
    const arena = await new Arena().open(latency);
    try {
      await arena.together('seed', { count: names.includes('huge') ? 200_000 : 5000 }, 1);
      for (const name of names) await CASES[name](arena);
    } finally {
      await arena.close();
    }
  }
}

main(process.argv.length > 2 ? process.argv.slice(2) : Object.keys(CASES));
