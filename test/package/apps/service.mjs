// A small service for the bundlers. Each step depends on telling one of the SDK's errors from another.
import { connect } from 'couchbase';
import Driver, { CollisionError, Landlord } from 'couchbase-steward';
import { startServer } from 'couchbase-steward/testing';

async function main() {
  const server = await startServer();
  const cluster = await connect(server.connectionString, server);
  const driver = Driver.create(cluster.bucket(server.bucketName));
  const codeOf = (call) => call.catch(({ code }) => code);

  const report = { miss: await driver.get('n') };
  await Promise.all([1, 2, 3].map(() => driver.atomic('n', (n = 0) => ({ action: 'upsert', value: n + 1 }))));
  report.n = (await driver.getAndLock('n')).value;
  report.taken = await codeOf(driver.insert('n', 0));
  report.locked = await codeOf(driver.upsert('n', 0, { timeout: 300 }));
  report.collided = await new Landlord({ store: driver })
    .lease({ n: 1 })
    .catch((error) => error instanceof CollisionError);
  report.version = await driver.getServerVersion();
  console.log(
    Object.entries(report)
      .map(([name, value]) => `${name}:${value}`)
      .join(' '),
  );

  await cluster.close();
  await server.stop();
}

main();
