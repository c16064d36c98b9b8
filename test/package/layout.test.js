const fs = require('node:fs');
const path = require('node:path');
const { assert, root, test } = require('../helpers');

const src = path.join(root, 'src');
const importsOf = (file) =>
  [...fs.readFileSync(path.join(src, file), 'utf8').matchAll(/(?:from|import) '(\.[^']*)'/g)].map(([, to]) =>
    path.join(path.dirname(file), `${to}.ts`),
  );

test('no file imports itself, however indirectly, even for types alone', () => {
  const [done, circles] = [new Set(), []];
  const visit = (file, trail) => {
    if (trail.includes(file)) return circles.push([...trail.slice(trail.indexOf(file)), file].join(' > '));
    if (done.has(file)) return;
    for (const next of importsOf(file)) visit(next, [...trail, file]);
    done.add(file);
  };
  for (const file of fs.readdirSync(src, { recursive: true })) if (file.endsWith('.ts')) visit(file, []);
  assert.ok(done.size > 50);
  assert.deepEqual(circles, []);
});
