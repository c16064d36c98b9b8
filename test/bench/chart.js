// A bar for each row: the library's time as a share of its baseline's.
const [WIDTH, LEFT, RIGHT, TOP, ROW] = [860, 470, 50, 56, 24];
const escape = (text) => text.replaceAll('`', '').replaceAll('&', '&amp;').replaceAll('<', '&lt;');

/** Gives an SVG image. */
function chart(title, rows) {
  const most = Math.max(1.5, ...rows.map(({ ours, base }) => ours / base));
  const x = (ratio) => (LEFT + ((WIDTH - LEFT - RIGHT) * ratio) / most).toFixed(1);
  const height = TOP + rows.length * ROW + 12;
  const bars = rows.flatMap(({ work, baseline, ours, base }, at) => {
    const [ratio, y] = [ours / base, TOP + at * ROW];
    return [
      `<text x="${LEFT - 8}" y="${y + 13}" text-anchor="end">${escape(work)} <tspan fill="#666">against ${escape(baseline)}</tspan></text>`,
      `<rect x="${LEFT}" y="${y}" width="${Math.max(x(ratio) - LEFT, 1).toFixed(1)}" height="17" fill="${ratio > 1 ? '#c9772b' : '#2b6cb0'}"/>`,
      `<text x="${Number(x(ratio)) + 5}" y="${y + 13}" stroke="#fff" stroke-width="4" paint-order="stroke">${ratio.toPrecision(2)}</text>`,
    ];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="12">`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    `<text x="${WIDTH / 2}" y="22" text-anchor="middle" font-size="14" font-weight="bold">${escape(title)}</text>`,
    `<line x1="${x(1)}" x2="${x(1)}" y1="${TOP - 6}" y2="${height - 10}" stroke="#666" stroke-dasharray="3"/>`,
    `<text x="${x(1)}" y="${TOP - 11}" text-anchor="middle" fill="#666">as long as the baseline</text>`,
    ...bars,
    '</svg>\n',
  ].join('\n');
}

module.exports = { chart };
