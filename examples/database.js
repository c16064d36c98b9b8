const couchbase = require('couchbase');
const { startServer } = require('couchbase-steward/testing');

/** Connects to the cluster in COUCHBASE_URL, or else to a test server that lives as long as this process. */
async function openDatabase() {
  const { env } = process;
  const server = env.COUCHBASE_URL ? undefined : await startServer();
  const { connectionString, username, password, bucketName } = server ?? {
    connectionString: env.COUCHBASE_URL,
    username: env.COUCHBASE_USERNAME ?? 'Administrator',
    password: env.COUCHBASE_PASSWORD ?? 'password',
    bucketName: env.COUCHBASE_BUCKET ?? 'default',
  };
  const cluster = await couchbase.connect(connectionString, { username, password });
  return {
    server,
    description: server ? 'the bundled test server' : 'the cluster in COUCHBASE_URL',
    collection: cluster.bucket(bucketName).defaultCollection(),
    close: () => cluster.close().then(() => server?.stop()),
  };
}

module.exports = { openDatabase };
