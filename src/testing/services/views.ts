import type { Bucket } from '../storage/bucket';
import { failure, unsupported, type HttpReply, type HttpRequest } from './messages';

/** Stores design documents, but does not run their views. */
class Views {
  readonly #designDocuments = new Map<string, unknown>();

  list(): HttpReply {
    const rows = [...this.#designDocuments].map(([name, json]) => ({
      doc: { meta: { id: `_design/${name}`, rev: '1-0' }, json },
    }));
    return { body: { rows } };
  }

  /** `segments` are the parts of the path after `_design`. */
  answer({ method, body }: HttpRequest, [name = '', view]: string[]): HttpReply {
    if (method === 'PUT' && name && !view) {
      this.#designDocuments.set(name, body);
      return { status: 201, body: { ok: true } };
    }
    if (!this.#designDocuments.has(name)) return failure(404, 'not_found', 'missing');
    if (view) return unsupported('view queries');
    if (method === 'GET') return { body: this.#designDocuments.get(name) };
    if (method !== 'DELETE') return failure(405, 'method_not_allowed', method);
    this.#designDocuments.delete(name);
    return { body: { ok: true } };
  }
}

const byBucket = new WeakMap<Bucket, Views>();

export const viewsOf = (bucket: Bucket): Views =>
  byBucket.get(bucket) ?? (byBucket.set(bucket, new Views()).get(bucket) as Views);
