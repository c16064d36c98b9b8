/** Creating, listing and dropping scopes and collections. The SDK tells the failures apart by their wording. */
import type { Manifest } from '../storage/manifest';
import { refusal, type HttpReply, type HttpRequest } from './messages';

const taken = (kind: string, name: string): HttpReply =>
  refusal(400, `${kind} with name "${name}" already exists`);
const missing = (kind: string, name: string): HttpReply =>
  refusal(404, `${kind} with name "${name}" is not found`);

const BAD_NAME = refusal(
  400,
  'A name has 1 to 251 letters, digits, _, - or %, and does not start with _ or %',
);
const isName = (name: string): boolean => /^[A-Za-z0-9-][\w%-]{0,250}$/.test(name);

/** `segments` are the parts of the path after `scopes`. Returns `undefined` for an unsupported request. */
export function manageCollections(
  manifest: Manifest,
  { method, body }: HttpRequest,
  segments: string[],
): HttpReply | undefined {
  const [scopeName, section, collectionName] = segments;
  const [name, maxTtl] = [typeof body.name === 'string' ? body.name : '', Number(body.maxTTL ?? 0)];
  const done = (): HttpReply => ({ body: { uid: manifest.uid.toString(16) } });
  if (!(Number.isInteger(maxTtl) && maxTtl >= -1)) return refusal(400, 'maxTTL must be -1 or more');

  if (scopeName === undefined) {
    if (method !== 'POST') return method === 'GET' ? { body: manifest } : undefined;
    if (manifest.scopes.has(name)) return taken('Scope', name);
    if (!isName(name)) return BAD_NAME;
    manifest.createScope(name);
    return done();
  }
  const scope = manifest.scopes.get(scopeName);
  if (!scope) return missing('Scope', scopeName);

  if (section === undefined && method === 'DELETE') {
    if (scope.id === 0) return refusal(400, 'Deleting _default scope is not allowed');
    manifest.dropScope(scopeName);
  } else if (section === 'collections' && collectionName === undefined && method === 'POST') {
    if (scope.collections.has(name)) return taken('Collection', name);
    if (!isName(name)) return BAD_NAME;
    manifest.createCollection(scope, name, maxTtl);
  } else if (
    section === 'collections' &&
    collectionName !== undefined &&
    ['DELETE', 'PATCH'].includes(method)
  ) {
    const collection = scope.collections.get(collectionName);
    if (!collection) return missing('Collection', collectionName);
    if (method === 'DELETE') manifest.dropCollection(scope, collectionName);
    else if (body.maxTTL !== undefined) collection.maxTtl = maxTtl;
  } else {
    return undefined;
  }
  return done();
}
