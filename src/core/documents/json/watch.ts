/**
 * Two numbers that round alike are one value to JavaScript, so the result of a change cannot show which went where.
 * While the change runs, each is therefore behind a getter and a setter. They show which numbers it has read, as only
 * those can have gone anywhere, and which places it has left alone.
 */
import type { Node } from './tree';

const plain = (value: unknown): PropertyDescriptor => ({
  value,
  writable: true,
  enumerable: true,
  configurable: true,
});

export class Watch {
  readonly read = new Set<Node>();
  /** The numbers that are still in their own array or object. Known once the watch has ended. */
  readonly untouched = new Set<Node>();
  #places: { container: object; name: string; node: Node; get: () => unknown }[] = [];

  add(container: object, name: string, node: Node): void {
    const get = (): unknown => (this.read.add(node), Number(node.text));
    const set = function (this: object, value: unknown): void {
      Object.defineProperty(this, name, plain(value));
    };
    Object.defineProperty(container, name, { get, set });
    this.#places.push({ container, name, node, get });
  }

  /** Makes the value an ordinary one again. */
  end(): void {
    for (const { container, name, node, get } of this.#places.splice(0)) {
      if ((Object.getOwnPropertyDescriptor(container, name) as { get?: unknown } | undefined)?.get !== get)
        continue;
      this.untouched.add(node);
      Reflect.defineProperty(container, name, plain(Number(node.text)));
    }
  }
}
