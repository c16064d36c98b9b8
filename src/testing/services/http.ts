import type { IncomingMessage, ServerResponse } from 'node:http';
import { text } from 'node:stream/consumers';
import { HOST, versionOf, type Cluster } from '../cluster';
import { isJson } from '../storage/subdocument/json';

/** An HTTP request as it arrived. */
export interface HttpRequest {
  method: string;
  /** Still percent-encoded, without the query string. */
  path: string;
  /** The query string, decoded. */
  query: Record<string, string>;
  /** The JSON body; empty if there is none. */
  body: Record<string, unknown>;
}

export interface HttpReply {
  /** Default: 200. */
  status?: number | undefined;
  /** Sent as JSON. */
  body: unknown;
}

/** Answers a request, or gives `undefined` to leave it to the server. */
export type HttpHandler = (request: HttpRequest) => HttpReply | undefined | Promise<HttpReply | undefined>;

const failure = (status: number, error: string, reason: string): HttpReply => ({
  status,
  body: { error, reason },
});
const NOT_FOUND = failure(404, 'not_found', 'missing');

/** The management, view and query ports in one. */
export class HttpService {
  handler: HttpHandler | undefined;
  readonly #designDocuments = new Map<string, unknown>();

  constructor(private readonly cluster: Cluster) {}

  async serve(incoming: IncomingMessage, response: ServerResponse): Promise<void> {
    const { status = 200, body } = await this.#answer(incoming).catch((error: unknown) =>
      failure(500, 'internal', String(error)),
    );
    response.statusCode = status;
    response.setHeader('content-type', 'application/json').end(JSON.stringify(body));
  }

  async #answer(incoming: IncomingMessage): Promise<HttpReply> {
    const source = await text(incoming);
    const login = Buffer.from(`${this.cluster.username}:${this.cluster.password}`).toString('base64');
    if (incoming.headers.authorization !== `Basic ${login}`)
      return failure(401, 'unauthorized', 'wrong password');
    const [, path = '', search] = /^([^?]*)(.*)$/.exec(incoming.url ?? '') ?? [];
    const request = {
      method: incoming.method ?? '',
      path,
      query: Object.fromEntries(new URLSearchParams(search)),
      body: isJson(source) ? (JSON.parse(source) as Record<string, unknown>) : {},
    };
    return (await this.handler?.(request)) ?? this.#route(request);
  }

  #route(request: HttpRequest): HttpReply {
    const { bucketName, bucket, versions, ports } = this.cluster;
    const bucketPath = `/pools/default/buckets/${encodeURIComponent(bucketName)}`;
    switch (`${request.method} ${request.path}`) {
      case 'GET /':
      case 'GET /admin/ping':
        return { body: {} };
      case 'GET /pools':
        return { body: { implementationVersion: versions[0] } };
      case 'GET /pools/default': {
        const node = {
          hostname: `${HOST}:${ports.http}`,
          otpNode: `ns_1@${HOST}`,
          os: 'test',
          status: 'healthy',
        };
        const length = Math.max(versions.length, ports.kv.length);
        const nodes = Array.from({ length }, (_, index) => ({
          ...node,
          version: versionOf(this.cluster, index),
        }));
        return { body: { nodes } };
      }
      case `GET ${bucketPath}`: {
        const { replicas, serverMap } = bucket.topology;
        return { body: { name: bucketName, replicaNumber: replicas, vBucketServerMap: serverMap } };
      }
      case `GET ${bucketPath}/ddocs`: {
        const rows = [...this.#designDocuments].map(([name, json]) => ({
          doc: { meta: { id: `_design/${name}`, rev: '1-0' }, json },
        }));
        return { body: { rows } };
      }
      case `POST ${bucketPath}/controller/doFlush`:
        bucket.flush();
        return { body: {} };
      case 'POST /query/service': {
        const errors = [{ code: 5000, msg: 'The test server has no SQL++ engine; answer with onHttp().' }];
        return { status: 501, body: { requestID: '', status: 'fatal', errors } };
      }
      default:
        return this.#designDocument(request);
    }
  }

  #designDocument({ method, path, body }: HttpRequest): HttpReply {
    const [, bucket, design, name, view] = path.split('/').map(decodeURIComponent);
    if (bucket !== this.cluster.bucketName || design !== '_design' || !name) return NOT_FOUND;
    if (method === 'PUT' && !view) {
      this.#designDocuments.set(name, body);
      return { status: 201, body: { ok: true } };
    }
    if (!this.#designDocuments.has(name)) return NOT_FOUND;
    if (view)
      return failure(501, 'not_implemented', 'The test server has no view engine; answer with onHttp().');
    if (method === 'GET') return { body: this.#designDocuments.get(name) };
    if (method !== 'DELETE') return failure(405, 'method_not_allowed', method);
    this.#designDocuments.delete(name);
    return { body: { ok: true } };
  }
}
