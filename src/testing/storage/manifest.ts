export interface Collection {
  id: number;
  /** As `scope.collection`. */
  path: string;
  /** In seconds. 0 means the bucket's maxTTL, and -1 means no limit. */
  maxTtl: number;
}

export interface Scope {
  id: number;
  name: string;
  collections: Map<string, Collection>;
}

/** The ids below this are reserved. */
const FIRST_ID = 8;

/** A bucket's scopes and collections. An id is never used again, so a new collection starts out empty. */
export class Manifest {
  /** Grows with each change. */
  uid = 0;
  readonly scopes = new Map<string, Scope>();
  readonly #byId = new Map<number, Collection>();
  #nextScopeId = FIRST_ID;
  #nextCollectionId = FIRST_ID;

  /** `paths` name further collections, as `scope.collection`. */
  constructor(paths: string[]) {
    const collection = { id: 0, path: '_default._default', maxTtl: 0 };
    this.scopes.set('_default', {
      id: 0,
      name: '_default',
      collections: new Map([['_default', collection]]),
    });
    this.#byId.set(0, collection);
    for (const [scopeName = '', name = ''] of paths.map((path) => path.split('.'))) {
      const scope = this.scopes.get(scopeName) ?? this.createScope(scopeName);
      if (!scope.collections.has(name)) this.createCollection(scope, name, 0);
    }
  }

  collection(id: number): Collection | undefined {
    return this.#byId.get(id);
  }

  createScope(name: string): Scope {
    const scope = { id: this.#nextScopeId++, name, collections: new Map<string, Collection>() };
    this.scopes.set(name, scope);
    this.uid++;
    return scope;
  }

  dropScope(name: string): void {
    for (const { id } of this.scopes.get(name)?.collections.values() ?? []) this.#byId.delete(id);
    this.scopes.delete(name);
    this.uid++;
  }

  createCollection(scope: Scope, name: string, maxTtl: number): void {
    const collection = { id: this.#nextCollectionId++, path: `${scope.name}.${name}`, maxTtl };
    scope.collections.set(name, collection);
    this.#byId.set(collection.id, collection);
    this.uid++;
  }

  dropCollection(scope: Scope, name: string): void {
    this.#byId.delete(scope.collections.get(name)?.id ?? -1);
    scope.collections.delete(name);
    this.uid++;
  }

  /** The manifest as both the key-value port and the management port return it. */
  toJSON(): object {
    const scopes = [...this.scopes].map(([name, { id, collections }]) => ({
      name,
      uid: id.toString(16),
      collections: [...collections].map(([name, { id, maxTtl }]) => ({
        name,
        uid: id.toString(16),
        maxTTL: maxTtl,
      })),
    }));
    return { uid: this.uid.toString(16), scopes };
  }
}
