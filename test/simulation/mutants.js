// Takes each safety check out of the built code in turn, in memory, and expects a simulation or test to notice.
const { spawnSync } = require('node:child_process');
const Module = require('node:module');
const path = require('node:path');

const LEASES = { args: ['test/simulation/soak.js', 'leases'], sign: /violation\(s\)/ };
const ATOMIC = { args: ['test/simulation/soak.js', 'atomic'], sign: /violation\(s\)/ };
// These guard against writers between a check and its touch, whom the simulation keeps away.
const FAULTS = { args: ['test/landlord/faults.test.js'], sign: /AssertionError|ERR_ASSERTION/ };

const KEY = 'landlord/held-key.js';
const ROUND = 'driver/atomic/round.js';

// prettier-ignore
const MUTANTS = {
  'the CAS check before touch':        [LEASES, KEY, '(0, sdk_internals_1.digitsOf)(cas) !== this.etag', 'false'],
  'the margin at the touch':           [LEASES, KEY, 'this.#checked && this.hasMargin', 'this.#checked'],
  'the wall clock':                    [LEASES, 'landlord/reservation.js', 'Date.now() - wall', '0'],
  'the CAS on replace':                [LEASES, KEY, '{ ...write, expiry, cas }', '{ ...write, expiry }'],
  'the CAS on remove':                 [LEASES, KEY, '{ ...write, cas }', '{ ...write }'],
  'the comparison of bytes':           [LEASES, KEY, '!found?.value.bytes.equals(this.#value.bytes)', '!found'],
  'the distrust of equal bytes':       [LEASES, KEY, '!this.context.uniqueValues', 'false'],
  'the memory of unknown writes':      [LEASES, KEY, 'this.isUnsure ||=', 'void'],
  'the check before a second touch':   [FAULTS, KEY, 'await this.#check();', 'this.#checked = true;'],
  'the check before a rollback':       [FAULTS, 'landlord/couchbase-ownership.js', 'key.wasTouched', 'false'],
  'the refusal of a zero CAS':         [FAULTS, KEY, "=== '0'", '=== false'],
  'the CAS on atomic’s write':         [ATOMIC, 'driver/atomic/commit.js', "'insert', key, value, options)", "'insert', key, value, { ...options, cas: undefined })"],
  'doubt after an unknown write':      [ATOMIC, 'core/send.js', "repeat === 'guarded'", 'false'],
  'the tombstone check':               [ATOMIC, 'driver/atomic/commit.js', 'precondition:', 'unused:'],
  'the wait for an earlier write':     [ATOMIC, ROUND, ' && this.#staged.length === 0', ''],
  'the distrust of an older read':     [ATOMIC, ROUND, 'call.place <= this.#earlyPlace', 'true'],
  'the stale CAS for earlier writers': [ATOMIC, ROUND, 'step === last ? result : overwritten', 'result'],
};

function mutate([, file, from, to]) {
  const compile = Module.prototype._compile;
  Module.prototype._compile = function (source, filename, ...rest) {
    if (!filename.endsWith(path.join('dist', file))) return compile.call(this, source, filename, ...rest);
    if (!source.includes(from)) throw new Error(`${file} no longer contains ${from}`);
    return compile.call(this, source.replace(from, to), filename, ...rest);
  };
}

if (process.env.MUTANT) {
  mutate(MUTANTS[process.env.MUTANT]);
} else {
  for (const [name, [{ args, sign }]] of Object.entries(MUTANTS)) {
    const options = {
      cwd: path.join(__dirname, '../..'),
      env: { SEED: '1', ...process.env, MUTANT: name },
      encoding: 'utf8',
    };
    const { status, stdout, stderr } = spawnSync(
      process.execPath,
      ['--require', __filename, ...args],
      options,
    );
    const caught = status !== 0 && sign.test(stdout + stderr);
    console.log(
      `${caught ? 'caught' : 'MISSED'}  without ${name}: ${stderr.split('\n').slice(0, 2).join(' ') || args[0]}`,
    );
    if (!caught) process.exitCode = 1;
  }
}
