/** What apps ask of the management port at start-up. The SDK's parsers abort the process on a missing field. */
import { HOST, versionOf, type Cluster } from '../cluster';
import { bucketPage, createBucket, updateBucket } from './buckets';
import { manageCollections } from './collections';
import { failure, refusal, type HttpReply, type HttpRequest } from './messages';
import { viewsOf } from './views';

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

/** `segments` are the parts of the path after `/pools`. Returns `undefined` for an unsupported request. */
export function manage(cluster: Cluster, request: HttpRequest, segments: string[]): HttpReply | undefined {
  const [pool, section, bucketName, ...rest] = segments;
  if (pool !== 'default' || section !== 'buckets' || bucketName === undefined) {
    switch (`${request.method} ${segments.join('/')}`) {
      case 'GET ':
        return { body: { implementationVersion: cluster.versions[0] } };
      case 'GET default':
        return { body: { nodes: nodesOf(cluster) } };
      case 'GET default/buckets':
        return { body: [...cluster.buckets.values()].map((bucket) => bucketPage(bucket, nodesOf(cluster))) };
      case 'POST default/buckets':
        return createBucket(cluster, request);
      default:
        return undefined;
    }
  }
  const bucket = cluster.buckets.get(bucketName);
  if (!bucket) return failure(404, 'not_found', 'Requested resource not found.');
  if (rest[0] === 'scopes') return manageCollections(bucket.manifest, request, rest.slice(1));
  switch (`${request.method} ${rest.join('/')}`) {
    case 'GET ':
      return { body: bucketPage(bucket, nodesOf(cluster)) };
    case 'POST ':
      return updateBucket(bucket, request);
    case 'DELETE ':
      bucket.flush();
      cluster.buckets.delete(bucketName);
      return { body: {} };
    case 'GET ddocs':
      return viewsOf(bucket).list();
    case 'POST controller/doFlush':
      if (!bucket.settings.canFlush) return refusal(400, 'Flush is disabled for the bucket');
      bucket.flush();
      return { body: {} };
    default:
      return undefined;
  }
}
