const { STATUS_CODES } = require('node:http');
const express = require('express');
const { Driver, ExpiredError, errors } = require('couchbase-steward');
const { HttpError, data, text, username, version } = require('./input');

const MAX_BODY_BYTES = 100 * 1024;

/** Only our own messages reach the client: a parser's can quote the body, password included. */
function toHttpError(error) {
  if (error instanceof HttpError) return error;
  if (error.status === 413) return new HttpError(413, `the body must be at most ${MAX_BODY_BYTES} bytes`);
  if (error.status >= 400 && error.status < 500) return new HttpError(400, 'the request is malformed');
  if (error.code === errors.objectTooBig)
    return new HttpError(413, 'all states together must be at most 20 MiB');
  const status = Driver.isUnavailableError(error) || error instanceof ExpiredError ? 503 : 500;
  console.error(`${status}: ${error.name}`, error.orphans?.length ? { orphans: error.orphans } : '');
  return new HttpError(status, STATUS_CODES[status]);
}

module.exports = function createApp(collection) {
  const driver = Driver.create(collection);
  const accounts = require('./accounts')(driver);
  const sessions = require('./sessions')(driver);
  const states = require('./states')(driver);

  const credentials = (source) => ({
    username: username(source),
    password: text(source, 'password', 1024),
  });
  const signUp = ({ body }) => accounts.create({ name: text(body, 'name', 200), ...credentials(body) });

  async function signIn(source, response) {
    const user = await accounts.authenticate(credentials(source));
    response.set('Authorization', `Bearer ${await sessions.create(user.uid)}`).json([user]);
  }

  const app = express().disable('x-powered-by').disable('etag');
  app.use((request, response, next) => (response.set('Cache-Control', 'no-store'), next()));
  app.use(
    express.json({ limit: MAX_BODY_BYTES, strict: false }),
    express.urlencoded({ limit: MAX_BODY_BYTES }),
  );

  app.post('/users', async (request, response) => response.json(await signUp(request)));
  app.post('/api/user', async (request, response) =>
    response.json({ message: 'success', data: await signUp(request) }),
  );
  app.get('/api/auth', (request, response) => signIn(request.query, response));
  app.post('/api/auth', (request, response) => signIn(request.body, response));

  app.get('/api/state/:name', async ({ headers, params }, response) => {
    const uid = await sessions.resume(headers.authorization);
    response.json(await states.get(uid, text(params, 'name', 200)));
  });
  app.put('/api/state/:name', async ({ headers, params, query, body }, response) => {
    const uid = await sessions.resume(headers.authorization);
    response.json(await states.save(uid, text(params, 'name', 200), version(query, 'preVer'), data(body)));
  });

  app.use((request, response, next) => next(new HttpError(404, 'no such endpoint')));
  app.use((error, request, response, next) => {
    if (response.headersSent) return next(error);
    const { status, message } = toHttpError(error);
    if (status === 401) response.set('WWW-Authenticate', 'Bearer');
    response.status(status).json({ status: 'error', message });
  });
  return app;
};
