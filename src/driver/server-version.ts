import type { Collection } from 'couchbase';
import { withCode } from '../core/errors/legacy-codes';
import { StewardError } from '../core/errors/classes';
import { managementGet } from '../core/sdk-internals';

interface Pool {
  nodes?: { version?: string }[];
  implementationVersion?: string;
}

async function versionsAt(collection: Collection, path: string): Promise<string[]> {
  const { nodes = [], implementationVersion } = await managementGet<Pool>(collection, path).catch(
    (error: unknown) => {
      throw withCode(error, 'getServerVersion');
    },
  );
  return [implementationVersion, ...nodes.map(({ version }) => version)].flatMap(
    (version) => version?.match(/^\d+(?:\.\d+)*/) ?? [],
  );
}

/**
 * The lowest version among the nodes, without its build suffix. If the node list has no versions, this falls
 * back on the version of the node that answers.
 */
export async function serverVersion(collection: Collection): Promise<string> {
  for (const path of ['/pools/default', '/pools']) {
    const [lowest] = (await versionsAt(collection, path)).sort((a, b) =>
      a.localeCompare(b, 'en', { numeric: true }),
    );
    if (lowest) return lowest;
  }
  throw new StewardError('could not read the server version: no node reports one');
}
