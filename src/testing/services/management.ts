/** What apps ask of the management port at start-up. The SDK's parsers abort the process on a missing field. */
import { HOST, versionOf, type Cluster } from '../cluster';
import { Level } from '../storage/vbucket';
import { manageCollections } from './collections';
import { failure, type HttpReply, type HttpRequest } from './messages';
import type { Views } from './views';

function nodesOf(cluster: Cluster): object[] {
  const { ports, versions } = cluster;
  return Array.from({ length: Math.max(versions.length, ports.kv.length) }, (_, node) => ({
    hostname: `${HOST}:${ports.http}`,
    otpNode: `ns_1@${HOST}`,
    os: 'test',
    status: 'healthy',
    version: versionOf(cluster, node),
    services: ['kv', 'n1ql'],
    ports: { direct: ports.kv[node] ?? ports.kv[0] },
  }));
}

function bucketPage(cluster: Cluster): object {
  const { settings, topology } = cluster.bucket;
  return {
    name: cluster.bucketName,
    uuid: '0'.repeat(32),
    bucketType: 'membase',
    storageBackend: 'couchstore',
    quota: { rawRAM: 256 * 1024 * 1024 },
    replicaNumber: topology.replicas,
    replicaIndex: false,
    maxTTL: settings.maxTtl,
    compressionMode: 'off',
    evictionPolicy: 'valueOnly',
    conflictResolutionType: 'seqno',
    durabilityMinLevel:
      Object.entries(Level).find(([, level]) => level === settings.minimumLevel)?.[0] ?? 'none',
    controllers: {
      flush: `/pools/default/buckets/${encodeURIComponent(cluster.bucketName)}/controller/doFlush`,
    },
    nodes: nodesOf(cluster),
    vBucketServerMap: topology.serverMap,
  };
}

/** `segments` are those after `/pools`. Gives `undefined` for what is not supported. */
export function manage(
  cluster: Cluster,
  views: Views,
  request: HttpRequest,
  segments: string[],
): HttpReply | undefined {
  const [pool, section, bucketName, ...rest] = segments;
  if (pool !== 'default' || section !== 'buckets' || bucketName === undefined) {
    const page = request.method === 'GET' ? segments.join('/') : undefined;
    if (page === '') return { body: { implementationVersion: cluster.versions[0] } };
    if (page === 'default') return { body: { nodes: nodesOf(cluster) } };
    return page === 'default/buckets' ? { body: [bucketPage(cluster)] } : undefined;
  }
  if (bucketName !== cluster.bucketName) return failure(404, 'not_found', 'Requested resource not found.');
  if (rest[0] === 'scopes') return manageCollections(cluster.bucket.manifest, request, rest.slice(1));
  switch (`${request.method} ${rest.join('/')}`) {
    case 'GET ':
      return { body: bucketPage(cluster) };
    case 'GET ddocs':
      return views.list();
    case 'POST controller/doFlush':
      cluster.bucket.flush();
      return { body: {} };
    default:
      return undefined;
  }
}
