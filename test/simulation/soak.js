// Usage: [SEED=n] [RUNS=n] node test/simulation/soak.js [leases | atomic | unique]
const PLANS = {
  leases: { runs: 50, each: 2000 },
  atomic: { runs: 90, each: 10_000 },
  unique: { runs: 20, each: 2000 },
};

async function main() {
  const firstSeed = Number(process.env.SEED ?? Date.now() % 1e9);
  for (const name of process.argv[2] ? [process.argv[2]] : Object.keys(PLANS)) {
    const [runs, each] = [Number(process.env.RUNS ?? PLANS[name].runs), PLANS[name].each];
    for (let seed = firstSeed; seed < firstSeed + runs; seed++) {
      console.log(`${name} SEED=${seed}`, JSON.stringify(await require(`./${name}`)(seed, each)));
    }
    console.log(`${name}: ${runs * each} in all, no violation`);
  }
}

main().catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
