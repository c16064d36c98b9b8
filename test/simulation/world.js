// What both simulations stand on. A seed fixes the choices; the order in which sockets deliver is the machine's.
const { startServer } = require('couchbase-steward/testing');
const { connect } = require('../helpers/connect');

/** Milliseconds after which a request counts as lost. */
const TIMEOUT = 60;

/** A xorshift generator with a few helpers. */
function seeded(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1) || 1;
  const next = () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) / 2 ** 32;
  };
  const below = (limit) => Math.floor(next() * limit);
  return { below, chance: (odds) => next() < odds, pick: (items) => items[below(items.length)] };
}

const FAULTS = [
  { reply: 'busy' },
  { reply: 'tmpfail' },
  { reply: 'denied' },
  { lose: 'request' },
  { lose: 'reply' },
  { disconnect: 'before' },
  { disconnect: 'after' },
];

/** Runs `body(server, clients)`, where each client has a connection of its own and the server's `id` for it. */
async function withWorld(clientCount, body) {
  const server = await startServer();
  const clients = [];
  try {
    while (clients.length < clientCount) {
      let id;
      const stop = server.observe(({ request }) => (id = request.client));
      clients.push({ ...(await connect(server)), id });
      stop();
    }
    return await body(server, clients);
  } finally {
    await Promise.all(clients.map(({ cluster }) => cluster.close()));
    await server.stop();
  }
}

/** Throws the first few violations, with the seed. */
function conclude(seed, violations) {
  if (violations.length === 0) return;
  throw new Error(`SEED=${seed}: ${violations.length} violation(s)\n${violations.slice(0, 5).join('\n')}`);
}

const tally = (counts, name) => (counts[name] = (counts[name] ?? 0) + 1);

module.exports = { conclude, FAULTS, seeded, tally, TIMEOUT, withWorld };
