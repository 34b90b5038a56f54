task: patterns
data: {passes: 2, corruptions: 1}
