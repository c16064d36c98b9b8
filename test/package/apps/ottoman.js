// An app on the real Ottoman, against the test server's command. It gets the connection string as its argument.
const { Ottoman, Schema } = require('ottoman');

async function main(connectionString) {
  const ottoman = new Ottoman();
  await ottoman.connect({
    connectionString,
    bucketName: 'default',
    username: 'Administrator',
    password: 'password',
  });
  const schema = new Schema({ name: String });
  schema.index.findByName = { by: 'name', type: 'n1ql' };
  const User = ottoman.model('User', schema, { scopeName: 'app' });
  await ottoman.start();
  const { id } = await new User({ name: 'first' }).save();
  console.log((await User.findById(id)).name);
  await ottoman.close();
}

main(process.argv[2]).catch((error) => {
  console.error(error);
  process.exit(1);
});
