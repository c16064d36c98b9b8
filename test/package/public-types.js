const path = require('node:path');
const ts = require('typescript');
const { root } = require('../helpers');

const dist = path.join(root, 'dist');

/** The names that an entry point exports, and the types of ours that their declarations name, however indirectly. */
function publicTypes(entries) {
  const files = entries.map((entry) => path.join(dist, 'entries', entry));
  const program = ts.createProgram(files, { module: ts.ModuleKind.Node16, types: ['node'] });
  const checker = program.getTypeChecker();
  const resolve = (symbol) =>
    symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
  const exported = new Set(
    files
      .flatMap((file) => checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file))))
      .map(resolve),
  );
  const ours = (symbol) =>
    (symbol.declarations ?? []).filter((node) =>
      path.resolve(node.getSourceFile().fileName).startsWith(dist),
    );
  const [seen, named] = [new Set(exported), new Set()];
  const visit = (node) => {
    const name = ts.isTypeReferenceNode(node)
      ? node.typeName
      : ts.isExpressionWithTypeArguments(node) && node.expression;
    const symbol = name && resolve(checker.getSymbolAtLocation(name));
    if (symbol && !(symbol.flags & ts.SymbolFlags.TypeParameter) && ours(symbol).length) {
      seen.add(symbol);
      // A base class is how a class is built, and no part of a signature.
      if (!(ts.isExpressionWithTypeArguments(node) && symbol.flags & ts.SymbolFlags.Class)) named.add(symbol);
    }
    ts.forEachChild(node, visit);
  };
  for (const symbol of seen) for (const node of ours(symbol)) if (!ts.isSourceFile(node)) visit(node);
  const describe = (symbol) =>
    `${symbol.name} in ${path.relative(dist, ours(symbol)[0].getSourceFile().fileName)}`;
  return {
    types: [...exported].filter(({ flags }) => flags & ts.SymbolFlags.Type).map(({ name }) => name),
    missing: [...named].filter((symbol) => !exported.has(symbol)).map(describe),
  };
}

module.exports = { publicTypes };
