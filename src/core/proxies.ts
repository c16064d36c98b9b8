/** Containers and tracers hand out objects behind a `Proxy`, through which `#private` members cannot be reached. */

// A function, because a proxy that wraps nested objects leaves the result of a call alone.
const SELF = Symbol('self');

/** The object behind any proxies, if its constructor has called `anchor`. */
export const unproxied = <T>(object: T): T =>
  (object as { [SELF]?: () => T } | undefined)?.[SELF]?.() ?? object;

export function anchor(instance: object): void {
  Object.defineProperty(instance, SELF, { value: () => instance, configurable: true, writable: true });
}

/** Makes each method and getter of a class run on the object behind the proxy that it was called on. */
export function seeThroughProxies({ prototype }: { prototype: object }): void {
  for (const name of Reflect.ownKeys(prototype)) {
    const descriptor = Object.getOwnPropertyDescriptor(prototype, name) as Record<string, unknown>;
    const kind = descriptor.get ? 'get' : 'value';
    const original = descriptor[kind] as (this: unknown, ...args: unknown[]) => unknown;
    if (name === 'constructor') continue;
    const forward = function (this: unknown, ...args: unknown[]): unknown {
      return original.apply(unproxied(this), args);
    };
    Object.defineProperty(forward, 'name', { value: original.name });
    Object.defineProperty(prototype, name, { [kind]: forward });
  }
}
