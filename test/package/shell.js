const { spawn } = require('node:child_process');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');

const root = path.join(__dirname, '../..');

/** Runs a command and gives its standard output. A failure throws with all that it printed. */
function run(cwd, [command, ...args], env) {
  // What `npm run` sets would point a nested npm back at this checkout.
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^(npm_config_local_prefix|NODE_TEST_CONTEXT)$/.test(name),
  );
  const child = spawn(command, args, {
    cwd,
    env: { ...Object.fromEntries(inherited), ...env },
    stdio: ['ignore', 'pipe', 'pipe'],
    timeout: 900_000,
  });
  const output = { stdout: '', stderr: '' };
  for (const name of Object.keys(output)) child[name].on('data', (chunk) => (output[name] += chunk));
  return new Promise((resolve, reject) => {
    child.on('error', reject).on('close', (code) => {
      if (code === 0) resolve(output.stdout);
      else
        reject(
          new Error(`${command} ${args.join(' ')} ended with ${code}\n${output.stdout}${output.stderr}`),
        );
    });
  });
}

/** A directory outside the checkout that is removed on exit. */
function scratch() {
  const directory = fs.mkdtempSync(path.join(os.tmpdir(), 'steward-'));
  process.on('exit', () => fs.rmSync(directory, { recursive: true, force: true }));
  return directory;
}

/** The project's files as they are now, without what git ignores. */
async function copyOfProject() {
  const copy = scratch();
  const files = await run(root, ['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard']);
  for (const file of files.split('\0').filter((name) => name && fs.existsSync(path.join(root, name)))) {
    fs.cpSync(path.join(root, file), path.join(copy, file));
  }
  return copy;
}

module.exports = { copyOfProject, root, run, scratch };
