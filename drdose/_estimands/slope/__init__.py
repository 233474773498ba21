"""One effect for each unit of dose, by the g-estimation of Robins, Mark and Newey."""
