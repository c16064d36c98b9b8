import type { Collection } from 'couchbase';
import { StewardError } from '../core/errors';
import { nodeVersions } from '../core/sdk-internals';

/** The lowest version among the nodes, without its build suffix. */
export async function serverVersion(collection: Collection): Promise<string> {
  const versions = (await nodeVersions(collection)).flatMap(
    (version) => /^\d+(?:\.\d+)*/.exec(version) ?? [],
  );
  const [lowest] = versions.sort((a, b) => a.localeCompare(b, 'en', { numeric: true }));
  if (lowest === undefined) throw new StewardError('no node of the cluster reported a version');
  return lowest;
}
