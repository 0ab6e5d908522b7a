"""The cardiac cell of Pan, Gawthrop, Tran, Cursons and Crampin (2018)."""
