const { once } = require('node:events');
const { openDatabase } = require('../database');
const createApp = require('./app');

async function main() {
  const [host, port] = [process.env.HOST || '127.0.0.1', process.env.PORT || '3000'];
  if (!/^\d+$/.test(port)) throw new Error(`PORT must be a number; got ${JSON.stringify(port)}`);
  const { collection, description, close } = await openDatabase();
  const listener = createApp(collection).listen(Number(port), host);
  await once(listener, 'listening');
  console.log(`The game API is on http://${host}:${listener.address().port}, using ${description}.`);
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => listener.close(close));
}

main().catch((error) => {
  console.error(`The game API could not start: ${error.message}`);
  process.exit(1);
});
